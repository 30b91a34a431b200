"""The built-in adapters and problems: their files, and the hashes that their jobs go by."""

import ast
from contextlib import suppress
from pathlib import Path
from typing import Any

from bench_pde.files import bundled
from bench_pde.python_files import parse

# The hash of a built-in's code -> the hash that it keeps, since its edit changed no result.
KEPT_HASHES = {
    "85c741436da800c5": "3a214c28b016d5ed",  # coarse-fe
    "7aa9746e445244df": "4bf3a373fc2b81e1",  # deeponet
    "eb2ec65317bd0d21": "38f40b14d17ec345",  # fenics
    "ffc283447b193c8e": "c1c6b439f666e45b",  # fno
    "28810602cbfaac14": "6acadcbd69216659",  # mgno
    "04f1e66b444a333a": "79c4515bd77c0a2b",  # mlnet-compact
    "bf97555ba08c66b1": "79c4515bd77c0a2b",  # mlnet-compact, as it was
    "24c9c58be1bf76fd": "ae9bdfc37f966c0c",  # multigrid
    "c968120d1c4f0a21": "b5f2335dc093c4cc",  # multigrid-torch
    "01d39101adef4046": "fd64178804fc6ddb",  # pod-nn
    "256b3b4240393833": "7e2dc9323e29be58",  # reduced-basis
    "0d12445a19ad91e6": "90bd9702e758b79a",  # unetseq
    "c845bd3391425b76": "1895fcce59733129",  # unetseq-compact
    "a33d33f302c60ff8": "78a95125b6d01c70",  # uno
    "cffb09f22642e489": "80172fba0d179675",  # vcycle-net
}
_ADAM = {"optimiser": "adam"}
_PLAIN_CASCADE = {"halvings": 1, "kappa_means": False, "symmetric": False}
# A kept hash -> the options that such edits added, at the values that leave its jobs as they were.
UNHASHED_OPTIONS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(["c1c6b439f666e45b", "78a95125b6d01c70", "6acadcbd69216659"], _ADAM),
    "79c4515bd77c0a2b": _PLAIN_CASCADE | {"decay": False, "targets": "subsampled", "lead": 0},
    "80172fba0d179675": {"conjugate": False},
}


def default_name(path: Path) -> str:
    """The name that a plug-in has unless it gives itself one: my_model.py -> my-model."""
    return path.stem.replace("_", "-")


def builtin_files(folder: str) -> dict[str, Path]:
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


def variant_card(base: str, card: str) -> str:
    return f"{base}, with other options.\n\n{card}".strip()
