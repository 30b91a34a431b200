"""The code behind stored suites, data and checkpoints, as it was when they were stored."""

import ast
import importlib.abc
import inspect
import re
import sys
from collections.abc import Mapping
from functools import partial
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from bench_pde.upgrade.hashes import MOVED_MODULES

# Built-ins that are in no list: the problems NAME-v1, and the networks with an option `design`.
PROBLEMS, ADAPTERS = (Path(__file__).with_name(name) for name in ("problems", "adapters"))
# The adapters whose scores, at a loose tolerance, depend on the solver of release 0.1.
_SOLVERS = {"d88f05bcf2bc6c80": "multigrid", "25acd46910404122": "coarse-fe"}
# Those that were trained with neuraloperator's faulty spectral layer.
_OPERATORS = {
    "51d38ee9cf3dc430": "fno",
    "478b1161fa9da82d": "tfno",
    "0eca45a204ddfe23": "uno",
    "504c697eea68b3a1": "fno-compact",
}
# The hash of an adapter of release 0.1 -> the built-in that loads its checkpoints.
SUCCESSORS = _SOLVERS | _OPERATORS | {"1d6217928881538d": "mlnet", "34e11849835b7bce": "unetseq"}
# What an adapter's module was called, in the checkpoints that it pickled itself.
PLUGIN_MODULE_PREFIX = "bench_pde_plugin_"
# The records of these formats are from release 0.5 or earlier.
FORMATS_WITH_OTHER_NAMES = (1, 2, 3)
_RENAMED_NETWORKS = re.compile(r"\b(Paper)?(MLNet|UNetSeq|UNet)\b")


def adapter_file(builtin: Path, options: Mapping[str, Any]) -> Path:
    """Return the file that takes these options of a built-in: its own, unless they set `design`."""
    earlier = ADAPTERS / builtin.name
    return earlier if "design" in options and earlier.exists() else builtin


def as_it_meant(source: bytes) -> bytes:
    """Return a user's file of release 0.5 or earlier with the meaning that our names had then."""
    text = source.decode()
    if _RENAMED_NETWORKS.search(text):
        text = re.sub(r"\bbench_pde\.nn\b(?!\.(training|networks))", "bench_pde.upgrade.nn", text)
    tree = ast.parse(text)
    calls = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and re.fullmatch(r"(bench_pde\.)?sine_field", ast.unparse(node.func))
    ]
    plain = [call for call in calls if "offset" not in (word.arg for word in call.keywords)]
    for call in plain if "def sine_field" not in text else ():
        call.keywords.append(ast.keyword("offset", ast.Constant(2)))
    return (ast.unparse(tree) if plain else text).encode()


def helpers_of(problem: type) -> frozenset[str]:
    """Return the names that up to release 0.8 were no inputs, as `coefficient` seemed to use them.

    Those are all names in its code, and in the code of the methods that these names lead to.
    """
    names, waiting = set[str](), [getattr(problem, "coefficient", None)]
    while waiting:
        member = inspect.unwrap(waiting.pop())  # type: ignore[arg-type]
        if inspect.iscode(code := getattr(member, "__code__", member)):
            new = set(code.co_names) - names
            names |= new
            waiting += [*code.co_consts, *(getattr(problem, name, None) for name in new)]
    return frozenset(names - {"kappa"})


def has_changed_meaning(source: bytes) -> bool:
    """Tell whether a user's adapter builds another network than it did in release 0.5."""
    imports = r"bench_pde\.nn(\.| import (\([^)]*|.*))\b(MLNet|UNetSeq|UNet)\b"
    return bool(re.search(imports, source.decode(errors="replace")))


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_folder = any(old.startswith(f"{name}.") for old in MOVED_MODULES)
        if name in MOVED_MODULES or is_folder:
            return ModuleSpec(name, self, is_package=is_folder)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if now := MOVED_MODULES.get(module.__name__):
            vars(module)["__getattr__"] = partial(getattr, importlib.import_module(now))


def find_moved_modules() -> None:
    """Let this process unpickle the classes and checkpoints that name modules which have moved."""
    if not any(isinstance(finder, _MovedModules) for finder in sys.meta_path):
        sys.meta_path.append(_MovedModules())


def _faulty_placement(shifts: bool, frequency: int, source: int, target: int) -> int | None:
    row = (frequency - shifts * (source % 2)) % source
    return row if row < target else None


def restore_layers(model: Any, adapter: str | None, libraries: Mapping[str, str]) -> None:
    """Give a model the spectral layer that the adapter of this hash was trained with."""
    if adapter in _OPERATORS:
        shifts = libraries.get("neuraloperator") == "2.0.0"
        mend = importlib.import_module("bench_pde.nn").mend_spectral_layers
        mend(model.module, partial(_faulty_placement, shifts))


def parameter_count(model: Any, format_version: int | None) -> int | None:
    """Count a model's parameters as a record of this format did.

    By default, format 1 has bare arrays only, and format 2 private ones only if there is no other.
    """
    is_default = type(model).count_parameters.__qualname__ == "Baseline.count_parameters"
    if not is_default or format_version not in (1, 2):
        return model.known_parameters()  # type: ignore[no-any-return]
    if format_version == 2:
        return int(model.count_parameters() or model.known_parameters() or 0)
    arrays = [value for value in model._fitted().values() if type(value).__name__ == "ndarray"]
    return sum(array.size * {"f": 1, "c": 2}.get(array.dtype.kind, 0) for array in arrays)


def solver_slack(adapter: str | None, options: Mapping[str, Any]) -> float:
    """Return how far a solver's errors may have moved: it stopped elsewhere in its tolerance."""
    tolerance = options.get("tolerance") if adapter in _SOLVERS else 0
    return float(tolerance) if isinstance(tolerance, int | float) else 0.0
