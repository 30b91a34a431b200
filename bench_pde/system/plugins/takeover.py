"""Handing a process over to a user's adapter, together with the Python processes that it starts.

There, the adapter is the module `bench_pde_adapter`, its folder comes first on the import path,
and what it reads is watched. No other adapter is ever loaded, so no names can clash.
"""

import importlib.abc
import json
import os
import pkgutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import astuple
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from bench_pde.system.plugins import copies
from bench_pde.system.plugins.code import Code, SourceFile, stored_code
from bench_pde.system.plugins.loading import ADAPTER_MODULE, run_as
from bench_pde.system.plugins.ownership import is_own
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.private_imports import (
    compile_afresh,
    installed_spec,
    yields_to_library,
)
from bench_pde.system.plugins.watching.watcher import Watch, watching
from bench_pde.system.repeatable import make_repeatable
from bench_pde.upgrade.code import PLUGIN_MODULE_PREFIX, find_moved_modules

VARIABLE = "BENCH_PDE_SCOPE"

_until_exit = ExitStack()


def _adapter(code: Code) -> ModuleType:
    """Return the adapter's module, and run its code first if this process has not done so."""
    package = ".".join(code.path.parent.relative_to(code.root).parts)
    return sys.modules.get(ADAPTER_MODULE) or run_as(code, ADAPTER_MODULE, __package__=package)


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """An importer for the adapter, and for names that its folder shares with other places."""

    def __init__(self, code: Code) -> None:
        self.code = code

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _adapter(self.code)

    def exec_module(self, module: ModuleType) -> None:
        """Do nothing, since `create_module` has run the module already."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name == ADAPTER_MODULE or name.startswith(PLUGIN_MODULE_PREFIX):
            return ModuleSpec(name, self)
        if path is not None or not (beside := self.beside(name)):
            return None
        if (installed := installed_spec(name)) and yields_to_library(beside, self.code.path):
            return installed
        # A folder without __init__.py would lose to a module of its name anywhere on the path.
        namesake, folders = PathFinder.find_spec(name), beside.submodule_search_locations or ()
        is_shadowed = not beside.origin and namesake and namesake.origin
        return (
            beside
            if is_shadowed and any(any(Path(folder).rglob("*.py")) for folder in folders)
            else None
        )

    def beside(self, name: str) -> ModuleSpec | None:
        """Return the spec of the module of this name in the adapter's folder, if there is one."""
        return PathFinder.find_spec(name, [str(self.code.path.parent)])


def _take_imports_over(code: Code, watch: Watch) -> None:
    """Make this process import the adapter's own modules first, and always from their source."""
    find_moved_modules()
    finder, cached = _Finder(code), SourceFileLoader.get_code
    sys.meta_path.insert(0, finder)

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        path = Path(loader.path).absolute()
        is_users = "site-packages" not in loader.path and is_own(path, (watch.folder, watch.cwd))
        return compile_afresh(path) if is_users else cached(loader, name)

    def from_notebook(name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(_adapter(code), name)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]
    if not isinstance(code, SourceFile):
        # pickle looks in __main__ for the classes that a notebook or a script defined.
        vars(sys.modules["__main__"])["__getattr__"] = from_notebook
    # Our own libraries may have imported a module that the adapter has one of its own for.
    taken = sys.modules.keys() - {"bench_pde", "__main__", "sitecustomize"}
    for top in taken & {module.name for module in pkgutil.iter_modules([str(code.path.parent)])}:
        if (own := finder.beside(top)) and not yields_to_library(own, code.path):
            for name in [name for name in sys.modules if name.partition(".")[0] == top]:
                del sys.modules[name]


def _have_children_join(plugin: Plugin, watch: Watch) -> None:
    """Set the environment so that each Python process that the adapter starts calls `join`.

    Python runs `startup/sitecustomize.py` in such a process, and that file makes the call.
    """
    adapter = copies.file_of(plugin, watch.data_dir)
    scope = {"interpreter": sys.executable, "path": sys.path, "adapter": adapter}
    os.environ[VARIABLE] = json.dumps(scope | {"watch": astuple(watch)}, default=str)
    folders = [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))


def join(scope: dict[str, Any]) -> None:
    """Set up the imports and the watching of a process that the adapter has started.

    `scope` is the table that `_have_children_join` has put into the environment.
    """
    *folders, outputs, journal, started = scope["watch"]
    folder, cwd, data_dir = map(Path, folders)
    watch = Watch(folder, cwd, data_dir, [*map(Path, outputs)], journal and Path(journal), started)
    _take_imports_over(stored_code(Path(scope["adapter"])), watch)
    _until_exit.enter_context(watching(watch))


@contextmanager
def taken_over(
    plugin: Plugin,
    data_dir: Path,
    seed: int,
    outputs: Sequence[Path],
    journal: Path | None,
    named: Iterable[str],
    earlier: Plugin | None,
) -> Iterator[Callable[[], Plugin]]:
    """Do the work of `process.entered` for a user's adapter, with the same arguments."""
    code, known = plugin.code, plugin.footprint
    if known.cwd.is_dir():
        os.chdir(known.cwd)
    first = [code.path.parent, code.root, *plugin.ahead]
    # A cluster's worker lacks the import path of whoever started the run.
    sys.path[:] = dict.fromkeys(map(str, [*first, *sys.path, *known.search, Path.cwd()]))
    # A file that parses its arguments on import finds none.
    sys.argv = [str(code.path)]
    watch = Watch(code.path.parent, Path.cwd(), data_dir, outputs, journal)
    _have_children_join(plugin, watch)
    _take_imports_over(code, watch)
    with watching(
        watch, [code.strings, named], earlier.footprint if earlier else None
    ) as footprint:
        make_repeatable(seed)
        _adapter(code)
        yield lambda: plugin.having_read(footprint())
