"""The built-in adapters and problems: their files, their hashes and their default sizes."""

import ast
import functools
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bench_pde.system.files import bundled, digest
from bench_pde.system.plugins.python_files import parse
from bench_pde.upgrade import built_ins, hashes

FOLDERS = (bundled("baselines"), bundled("datasets"), built_ins.ADAPTERS, built_ins.PROBLEMS)
# The options that make a built-in model larger.
SIZES = {"channels", "max_channels", "fine_channels", "width", "modes", "kappa_modes", "basis"}
SIZES |= {"layers", "fine_layers", "blocks", "neck_blocks", "unets", "slices", "cycles", "sweeps"}


def default_name(path: Path) -> str:
    """Return the name of a plug-in that gives itself none, such as my-model for my_model.py."""
    return path.stem.replace("_", "-")


def builtin_files(folder: str | Path) -> dict[str, Path]:
    """Return the Python files in a bundled folder, such as "baselines", by their default names."""
    return {default_name(path): path for path in sorted(bundled(folder).glob("*.py"))}


def declarations(path: Path) -> dict[str, object]:
    """Return the constant attributes of the last class in a file, without running the file.

    The key "card" holds the docstring of the class or of the file, and "summary" its first line.
    """
    _, tree = parse(path)
    last = [node for node in tree.body if isinstance(node, ast.ClassDef)][-1]
    card = ast.get_docstring(last) or ast.get_docstring(tree) or ""
    attributes: dict[str, object] = {"card": card, "summary": card.partition("\n")[0]}
    for statement in last.body:
        if isinstance(statement, ast.Assign):
            with suppress(ValueError):
                attributes[ast.unparse(statement.targets[0])] = ast.literal_eval(statement.value)
    return attributes


def revision_hash(path: Path) -> str | None:
    """Return the hash of a built-in's name and revision, or None for a file that has no such hash.

    Users' files have none, and neither has a built-in that states no revision.
    """
    if path.parent not in FOLDERS or not (revision := declarations(path).get("revision")):
        return None
    name = default_name(path)
    return hashes.of_built_in(name, revision) or digest(["built in", name, revision])


@functools.cache
def _default_sizes() -> dict[str | None, dict[str, int]]:
    """Return the default values of the options in SIZES, for the hash of each built-in model."""
    return {
        revision_hash(path): {
            name: node.value.value
            for node in ast.walk(parse(path)[1])
            if isinstance(node, ast.AnnAssign) and (name := ast.unparse(node.target)) in SIZES
            if isinstance(node.value, ast.Constant) and isinstance(node.value.value, int)
        }
        for path in builtin_files("baselines").values()
    }


def cut_down(adapter: str | None, options: Mapping[str, Any]) -> str:
    """Return the sizes that the options set below a built-in's defaults, as in "width 8 of 32".

    `adapter` is the hash of the built-in. The text is empty if the product of all its sizes is not
    below that of its defaults.
    """
    defaults = _default_sizes().get(adapter or "", {})
    chosen = {name: options[name] for name in defaults if isinstance(options.get(name), int)}
    if math.prod(chosen.values()) >= math.prod(defaults[name] for name in chosen):
        return ""
    return ", ".join(
        f"{name} {size} of {defaults[name]}"
        for name, size in chosen.items()
        if size < defaults[name]
    )
