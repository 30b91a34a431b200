"""The built-in adapters and problems: their files, and the hashes that their jobs go by."""

import ast
from contextlib import suppress
from pathlib import Path

from bench_pde.system.files import bundled, digest
from bench_pde.system.plugins.python_files import parse
from bench_pde.upgrade import code, hashes

FOLDERS = (bundled("baselines"), bundled("datasets"), code.ADAPTERS, code.PROBLEMS)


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


def variant_card(base: str, card: str) -> str:
    return f"{base}, with other options.\n\n{card}".strip()
