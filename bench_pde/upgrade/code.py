"""The code behind stored suites, data and checkpoints, as it was when they were stored."""

import ast
import importlib.abc
import inspect
import re
import sys
from collections.abc import Mapping
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from bench_pde.upgrade.hashes import MOVED_MODULES

# The adapters whose scores, at a loose tolerance, depend on the solver of release 0.1.
_SOLVERS = {"d88f05bcf2bc6c80": "multigrid", "25acd46910404122": "coarse-fe"}
# The adapters that were trained with neuraloperator's faulty spectral layer.
_OPERATORS = {
    "51d38ee9cf3dc430": "fno",
    "478b1161fa9da82d": "tfno",
    "0eca45a204ddfe23": "uno",
    "504c697eea68b3a1": "fno-compact",
}
# For the hash of each adapter of release 0.1, the built-in that loads its checkpoints.
SUCCESSORS = _SOLVERS | _OPERATORS | {"1d6217928881538d": "mlnet", "34e11849835b7bce": "unetseq"}
# The start of the name that an adapter's module has in old checkpoints that it pickled itself.
PLUGIN_MODULE_PREFIX = "bench_pde_plugin_"
# The records of these formats are from release 0.5 or earlier.
FORMATS_WITH_OTHER_NAMES = (1, 2, 3)
_RENAMED_NETWORKS = re.compile(r"\b(Paper)?(MLNet|UNetSeq|UNet)\b")


def as_it_meant(source: bytes) -> bytes:
    """Rewrite a user's file of release 0.5 or earlier, so that our names keep their meaning."""
    text = source.decode()
    if _RENAMED_NETWORKS.search(text):
        text = re.sub(
            r"\bbench_pde\.nn\b(?!\.(training|networks))", "bench_pde.nn.earlier.names", text
        )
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
    """Return the methods of a problem that release 0.8 took for helpers of `coefficient`.

    The result has every name in the code of `coefficient`, and in the methods that these lead to.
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
    """Return whether a user's adapter imports a network whose name had another meaning in 0.5."""
    imports = r"bench_pde\.nn(\.| import (\([^)]*|.*))\b(MLNet|UNetSeq|UNet)\b"
    return bool(re.search(imports, source.decode(errors="replace")))


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """An importer that answers the earlier name of a module with the members of today's module."""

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


def has_faulty_spectral_layers(adapter_hash: str | None) -> bool:
    """Return whether the adapter with this hash trained with neuraloperator's faulty layer."""
    return adapter_hash in _OPERATORS


def parameter_count(model: Any, format_version: int | None) -> int | None:
    """Count a model's parameters in the way that a record of this format did.

    Without the model's own count, format 1 counted only public NumPy arrays. Format 2 counted
    private attributes only if there were no public ones.
    """
    is_default = type(model).count_parameters.__qualname__ == "Baseline.count_parameters"
    if not is_default or format_version not in (1, 2):
        return model.known_parameters()  # type: ignore[no-any-return]
    if format_version == 2:
        return int(model.count_parameters() or model.known_parameters() or 0)
    arrays = [value for value in model._fitted().values() if type(value).__name__ == "ndarray"]
    return sum(array.size * {"f": 1, "c": 2}.get(array.dtype.kind, 0) for array in arrays)


def solver_slack(adapter: str | None, options: Mapping[str, Any]) -> float:
    """Return how far the errors of a solver's record may be from those that it gives today.

    The solvers of release 0.1 stopped at another point within their tolerance. Others have no
    slack.
    """
    tolerance = options.get("tolerance") if adapter in _SOLVERS else 0
    return float(tolerance) if isinstance(tolerance, int | float) else 0.0
