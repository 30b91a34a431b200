"""The built-in adapters and problems: their files, and the hashes that their jobs go by."""

import ast
import functools
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bench_pde.system.files import bundled, digest
from bench_pde.system.plugins.python_files import parse
from bench_pde.upgrade import code, hashes

FOLDERS = (bundled("baselines"), bundled("datasets"), code.ADAPTERS, code.PROBLEMS)
# The options that make a built-in model larger.
SIZES = {"channels", "max_channels", "fine_channels", "width", "modes", "kappa_modes", "basis"}
SIZES |= {"layers", "fine_layers", "blocks", "neck_blocks", "unets", "slices", "cycles", "sweeps"}


def default_name(path: Path) -> str:
    """The name that a plug-in has unless it gives itself one: my_model.py -> my-model."""
    return path.stem.replace("_", "-")


def builtin_files(folder: str | Path) -> dict[str, Path]:
    return {default_name(path): path for path in sorted(bundled(folder).glob("*.py"))}


def declarations(path: Path) -> dict[str, object]:
    """The constants of a file's last class, and its docstring as "card", without running it."""
    _, tree = parse(path)
    last = [node for node in tree.body if isinstance(node, ast.ClassDef)][-1]
    card = ast.get_docstring(last) or ast.get_docstring(tree) or ""
    found: dict[str, object] = {"card": card, "summary": card.partition("\n")[0]}
    for statement in last.body:
        if isinstance(statement, ast.Assign):
            with suppress(ValueError):
                found[ast.unparse(statement.targets[0])] = ast.literal_eval(statement.value)
    return found


def revision_hash(path: Path) -> str | None:
    """Return the hash of a built-in's name and revision. One that states none goes by its file."""
    if path.parent not in FOLDERS or not (revision := declarations(path).get("revision")):
        return None
    name = default_name(path)
    return hashes.of_built_in(name, revision) or digest(["built in", name, revision])


@functools.cache
def _default_sizes() -> dict[str | None, dict[str, int]]:
    """Of each built-in model, by its hash."""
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
    """The sizes in which a built-in is below its defaults, unless the others make up for them."""
    defaults = _default_sizes().get(adapter or "", {})
    pairs = {k: (options[k], own) for k, own in defaults.items() if isinstance(options.get(k), int)}
    is_smaller = math.prod(x for x, _ in pairs.values()) < math.prod(x for _, x in pairs.values())
    lower = (f"{k} {size} of {own}" for k, (size, own) in pairs.items() if size < own)
    return ", ".join(lower) if is_smaller else ""
