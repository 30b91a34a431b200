"""Print, as NAME==VERSION, the packages that bench_pde and asv need and that a node lacks.

Usage: python missing_packages.py PYPROJECT PYTHON_VERSION [PACKAGE_OF_THE_NODE...]

The requirements and versions are those of the packages installed here. pip's own resolver cannot
be told to leave packages out, and would download torch.
"""

import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

# Dependencies list these, but run without them: neuraloperator the first three, and asv the last.
UNNEEDED = {"wandb", "pytest", "pytest-mock", "virtualenv"}
# neuraloperator imports this, and lists it only through wandb.
UNLISTED = ["requests"]


def missing_packages(needs: list[str], python_version: str, present: set[str]) -> set[str]:
    """Return the pins of all that `needs` lead to, except through the packages that are present."""
    waiting, pins, visited = [Requirement(need) for need in needs], set(), set()
    while waiting:
        need = waiting.pop()
        name = canonicalize_name(need.name)
        if name in present or (name, *sorted(need.extras)) in visited:
            continue
        visited.add((name, *sorted(need.extras)))
        pins.add(f"{name}=={metadata.version(name)}")
        versions = {"python_version": python_version, "python_full_version": f"{python_version}.0"}
        settings = [versions | {"extra": extra} for extra in ("", *need.extras)]
        for further in map(Requirement, metadata.requires(name) or ()):
            if not further.marker or any(map(further.marker.evaluate, settings)):
                waiting.append(further)
    return pins


if __name__ == "__main__":
    pyproject, version, *of_the_node = sys.argv[1:]
    dependencies = tomllib.loads(Path(pyproject).read_text("utf-8"))["project"]["dependencies"]
    left_out = UNNEEDED | set(map(canonicalize_name, of_the_node))
    print(*sorted(missing_packages([*dependencies, *UNLISTED, "asv"], version, left_out)), sep="\n")
