"""A process that belongs to one user's adapter, as do the Python processes that it starts.

There, the adapter is the module `bench_pde_adapter`, its folder comes first on the import path,
and a watcher notes what is read. No other adapter is ever loaded, so no names can clash.
"""

import importlib.abc
import importlib.util
import json
import os
import pkgutil
import sys
import types
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from bench_pde import legacy
from bench_pde.files import read_text
from bench_pde.plugins.ownership import is_library, is_own
from bench_pde.plugins.plugin import Plugin
from bench_pde.plugins.private_imports import ADAPTER_MODULE, yields_to_library
from bench_pde.plugins.watching import NATIVE_READERS, Watcher, report, wrap_native_reader

VARIABLE = "BENCH_PDE_SCOPE"


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Finds the adapter, and settles names that the adapter's folder shares with other places."""

    def __init__(self, plugin: Plugin) -> None:
        self.plugin = plugin

    def create_module(self, spec: ModuleSpec) -> types.ModuleType:
        return self.plugin.module

    def exec_module(self, module: types.ModuleType) -> None:
        """`Plugin.module` has run it."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name == ADAPTER_MODULE or name.startswith(legacy.PLUGIN_MODULE_PREFIX):
            return ModuleSpec(name, self)
        if path is not None:
            return None
        beside = PathFinder.find_spec(name, [str(self.plugin.path.parent)])
        if not beside and name not in NATIVE_READERS:
            return None
        installed = PathFinder.find_spec(name, [p for p in sys.path if is_library(Path(p))])
        if installed and not beside:
            return _reporting(installed)
        if beside and installed and yields_to_library(beside, self.plugin.path):
            return installed
        # A folder without __init__.py would lose to a module of its name anywhere on the path.
        return beside if beside and not beside.origin and self._is_shadowed(beside) else None

    @staticmethod
    def _is_shadowed(namespace: ModuleSpec) -> bool:
        rival = PathFinder.find_spec(namespace.name)
        folders = map(Path, namespace.submodule_search_locations or ())
        return bool(rival and rival.origin) and any(any(f.rglob("*.py")) for f in folders)


def _reporting(spec: ModuleSpec) -> ModuleSpec:
    loader: Any = spec.loader
    run = loader.exec_module

    def exec_module(module: types.ModuleType) -> None:
        run(module)
        wrap_native_reader(module)

    loader.exec_module = exec_module
    return spec


def _compile_own_modules_afresh(roots: Sequence[Path]) -> None:
    """Cached bytecode would outlive an edit that keeps a file's size and second."""
    cached = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> types.CodeType | None:
        path = Path(loader.path).absolute()
        if "site-packages" in loader.path or not is_own(path, roots):
            return cached(loader, name)
        report("read", path)
        source = path.read_bytes()
        # Python itself reads no UTF-16.
        return compile(
            read_text(path) if b"\0" in source else source, loader.path, "exec", dont_inherit=True
        )

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]


def _install(plugin: Plugin, watcher: Watcher) -> None:
    plugin.take_over_process()
    sys.meta_path.insert(0, _Finder(plugin))
    _compile_own_modules_afresh((watcher.folder, watcher.cwd))
    # Our own libraries may have imported a module that the adapter has one of its own for.
    for found in pkgutil.iter_modules([str(plugin.path.parent)]):
        own = found.name in sys.modules and PathFinder.find_spec(
            found.name, [str(plugin.path.parent)]
        )
        if (
            own
            and found.name not in ("bench_pde", "__main__", "sitecustomize")
            and not yields_to_library(own, plugin.path)
        ):
            for name in [name for name in sys.modules if name.partition(".")[0] == found.name]:
                del sys.modules[name]
    for module in filter(None, map(sys.modules.get, NATIVE_READERS)):
        wrap_native_reader(module)
    watcher.start()


def enter(
    plugin: Plugin, data_dir: Path, outputs: Sequence[Path] = (), journal: Path | None = None
) -> Watcher:
    """Give this process to an adapter, for good. A built-in one is not watched."""
    if plugin.is_builtin:
        return Watcher(plugin.path.parent, plugin.cwd, data_dir)
    if plugin.cwd.is_dir():
        os.chdir(plugin.cwd)
    folder, cwd = plugin.path.parent, Path.cwd()
    first = [str(path) for path in (*plugin.import_roots(), *plugin.search)]
    # A cluster's worker lacks the import path of whoever started the run.
    last = map(str, (*(plugin.footprint.search if plugin.footprint else ()), cwd))
    sys.path[:] = dict.fromkeys([*first, *sys.path, *last])
    # A file that parses its arguments on import finds none.
    sys.argv = [str(plugin.path)]
    watcher = Watcher(folder, cwd, data_dir, outputs, journal)
    watcher.emit({"kind": "start", "folder": str(folder), "cwd": str(cwd)})
    os.environ[VARIABLE] = json.dumps(
        {
            "interpreter": sys.executable,
            "path": sys.path,
            "adapter": plugin.file_on_disk(data_dir),
            "watcher": [folder, cwd, data_dir, outputs, journal, watcher.started],
        },
        default=str,
    )
    startup = str(Path(__file__).with_name("startup"))
    os.environ["PYTHONPATH"] = os.pathsep.join(
        filter(None, [startup, os.environ.get("PYTHONPATH")])
    )
    _install(plugin, watcher)
    plugin.note_named_files(watcher)
    return watcher


def join(scope: dict[str, Any]) -> None:
    """At the start of a process that the adapter has started."""
    folder, cwd, data_dir, outputs, journal, started = scope["watcher"]
    places = (Path(folder), Path(cwd), Path(data_dir), [*map(Path, outputs)])
    _install(
        Plugin.from_disk(Path(scope["adapter"])),
        Watcher(*places, journal and Path(journal), started),
    )
