"""Importing the modules beside a file under private names, in a process that it shares.

Problems are loaded in this way. Several problems and an adapter may therefore each have their own
`model.py`.
"""

import builtins
import importlib
import importlib.abc
import sys
import types
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

from bench_pde.errors import UsageError
from bench_pde.system.files import read_text
from bench_pde.system.plugins.ownership import is_library
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.python_files import imported_names, parse
from bench_pde.system.plugins.unwatched import unwatched


def installed_spec(name: str) -> ModuleSpec | None:
    """Return the spec of the installed library of this name, ignoring the user's own folders."""
    return PathFinder.find_spec(name, [entry for entry in sys.path if is_library(Path(entry))])


def compile_afresh(path: Path) -> types.CodeType:
    """Compile a Python file from its source, and ignore any cached bytecode.

    Cached bytecode would outlive an edit that keeps the file's size and happens in the same second.
    """
    source = path.read_bytes()
    # Python itself reads no UTF-16.
    text = read_text(path) if b"\0" in source else source
    return compile(text, str(path), "exec", dont_inherit=True)


def yields_to_library(spec: ModuleSpec, main: Path) -> bool:
    """Return whether an import should pass over a user's module, for the library of its name.

    It should if the module is a mere folder, has a name from the standard library, is the plug-in
    `main` itself, or imports its own name, as an adapter called lightning.py does.
    """
    if not spec.origin or spec.name in sys.stdlib_module_names or Path(spec.origin) == main:
        return True
    with suppress(UsageError), unwatched():
        is_package = spec.submodule_search_locations is not None
        return not is_package and spec.name in imported_names(parse(Path(spec.origin))[1])
    return False


class _Loader(SourceFileLoader):
    """A loader that compiles a module afresh, and runs it with the given built-in names."""

    builtins: dict[str, Any]

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__builtins__"] = self.builtins
        exec(compile_afresh(Path(self.path)), vars(module))


class PrivateImporter(importlib.abc.MetaPathFinder):
    """An importer that makes the modules beside a user's plug-in the members of `package`.

    The modules of the working directory are included. Code that runs with the names in `builtins`
    imports from the package first.
    """

    def __init__(self, package: types.ModuleType, plugin: Plugin) -> None:
        self.name, self.main = package.__name__, plugin.path
        self.roots = [*dict.fromkeys(map(str, (plugin.path.parent, plugin.cwd)))]
        self.builtins = vars(builtins) | {"__import__": self._import}
        self._owned: dict[str, bool] = {"bench_pde": False}
        package.__path__ = self.roots
        # importlib and pickle bypass the file's own __import__, so they need the import path.
        folders = map(str, (plugin.path.parent, *plugin.ahead))
        sys.path += [folder for folder in folders if folder not in sys.path]
        importlib.invalidate_caches()

    def _owns(self, name: str) -> bool:
        """Return whether this top-level name means a module in the package's folders."""
        if name not in self._owned:
            own = PathFinder.find_spec(name, self.roots)
            installed = installed_spec(name)
            yields = name in sys.stdlib_module_names or (
                own and installed and yields_to_library(own, self.main)
            )
            self._owned[name] = bool(own) and not yields
        return self._owned[name]

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> types.ModuleType:
        """Do what `__import__` does, but look among the package's own modules first."""
        top = name.partition(".")[0]
        if not level and not self._owns(top):
            from bench_pde.system.plugins.watching.hooks import import_shared

            return import_shared(name, fromlist, [*map(Path, self.roots)])
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        if level:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.name}.{name}", fromlist=fromlist)
        return module if fromlist else sys.modules[f"{self.name}.{top}"]

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(f"{self.name}."):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = loader = _Loader(name, spec.origin)
            loader.builtins = self.builtins
        return spec
