"""Loading adapters and problems. Built-in and users' files take the same route."""

import ast
import pickle
import sys
import threading
import types
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, Self, TypeVar

from bench_pde import legacy
from bench_pde.errors import UsageError
from bench_pde.files import bundled, digest
from bench_pde.plugins import copies
from bench_pde.plugins.footprint import Footprint
from bench_pde.plugins.private_imports import ADAPTER_MODULE, PrivatePackage
from bench_pde.plugins.source import (
    code_lines,
    describe_failure,
    imported_names,
    static_sources,
    string_constants,
)
from bench_pde.plugins.watching import Watcher, unwatched

Base = TypeVar("Base")

PICKLE_SUFFIX = ".pickle"

_directory_lock = threading.RLock()
_modules: dict[tuple[Path, str], types.ModuleType] = {}


@dataclass(frozen=True)
class Plugin:
    """A Python file, or a class that a user handed to `run`."""

    path: Path
    """For a class, a name in the working directory that no file need have."""
    digest: str
    """Of its code. For a problem, also of the files that it reads."""
    code_digest: str = field(compare=False)
    """Of the file and the modules beside it that it imports, less comments and docstrings."""
    content: str | bytes = field(compare=False, repr=False)
    """The text that was hashed, which runs even if the file is then edited. Or a pickled class."""
    cwd: Path = field(default_factory=Path.cwd, compare=False)
    search: tuple[Path, ...] = field(default=(), compare=False)
    """For a kept copy: where the copies of the folders on its import path are."""
    footprint: Footprint | None = field(default=None, compare=False, repr=False)
    """The other files that it is known to read."""

    _owner: ClassVar[Path | None] = None

    @classmethod
    def at(cls, path: Path | str) -> Self:
        file = Path(path).expanduser().absolute()
        with unwatched():
            sources = static_sources(file)
        code = digest([code_lines(*source) for source in sources.values()])
        code = legacy.EQUIVALENT_CODE.get(code, code)
        return cls(file, code, code, sources[file][0])

    @classmethod
    def from_disk(cls, path: Path, code_digest: str = "") -> Self:
        """A file, or a class that this user's own run has pickled into their data directory."""
        if path.suffix != PICKLE_SUFFIX:
            return cls.at(path)
        with unwatched():
            return cls(path, code_digest, code_digest, path.read_bytes())

    @classmethod
    def kept(cls, key: str, code_digest: str | None, data_dir: Path) -> Self | None:
        """The copy that `keep` left in the data directory, if it is there and unchanged."""
        try:
            copy = copies.find(data_dir, key)
            plugin = cls.from_disk(copy.main, code_digest or key)
        except (UsageError, OSError):
            return None
        if not copy.footprint:
            return plugin if plugin.code_digest == key else None
        found = copy.footprint
        if found.key(plugin.code_digest) != key or found.changed(data_dir):
            return None
        return replace(plugin, cwd=found.cwd, search=found.search, footprint=found)

    @property
    def is_builtin(self) -> bool:
        return self.is_file and self.path.parent in (bundled("baselines"), bundled("datasets"))

    @property
    def is_file(self) -> bool:
        return isinstance(self.content, str)

    @property
    def key(self) -> str:
        """The hash of its code and its footprint."""
        return self.footprint.key(self.code_digest) if self.footprint else self.code_digest

    def _code_files(self) -> dict[Path, tuple[str, ast.Module]]:
        """The files that `code_digest` covers, if they are still as they were."""
        try:
            with unwatched():
                is_same = self.is_file and self.at(self.path).code_digest == self.code_digest
                return static_sources(self.path) if is_same else {}
        except UsageError:
            return {}

    def imported_names(self) -> set[str]:
        if not self.is_file:
            return set(self.module.__libraries__)
        return {name for _, tree in self._code_files().values() for name in imported_names(tree)}

    def having_read(self, footprint: Footprint) -> Self:
        """With a footprint, less the files that `code_digest` covers already."""
        known = {path: digest(code_lines(*source)) for path, source in self._code_files().items()}
        reads = [
            r
            for r in footprint.reads
            if r.path != self.path and known.get(r.path, "") != r.checksum
        ]
        return replace(self, footprint=replace(footprint, reads=tuple(reads)))

    def changed_since(self, footprint: Footprint, data_dir: Path) -> list[str]:
        """Which files of an earlier footprint this plug-in would now find otherwise."""
        with unwatched():
            return footprint.relocated(self.path.parent, self.cwd).changed(data_dir)

    def keep(self, data_dir: Path) -> None:
        """Copy the code and its files into the data directory, for workers and `verify`."""
        with unwatched():
            if not self.is_builtin and not self.kept(self.key, self.code_digest, data_dir):
                code = {path: text for path, (text, _) in self._code_files().items()}
                copies.make(data_dir, self.key, {self.path: self.content} | code, self.footprint)

    def file_on_disk(self, data_dir: Path) -> Path:
        """Where another process finds it."""
        if self.is_file:
            return self.path
        bare = replace(self, footprint=None)
        bare.keep(data_dir)
        return copies.find(data_dir, bare.key).main

    def located(self, data_dir: Path) -> Self:
        """This code as this machine has it: in place, built in, or else the kept copy."""
        if not self.is_file:
            return self
        builtins = [bundled(folder) / self.path.name for folder in ("baselines", "datasets")]
        for path in (self.path, *builtins):
            try:
                if self.at(path).code_digest == self.code_digest:
                    here = replace(self, path=path)
                    if self.digest == self.code_digest or not self.footprint:
                        return here
                    if not here.changed_since(self.footprint, data_dir):
                        return here
            except UsageError:
                continue
        if kept := self.kept(self.key, self.code_digest, data_dir):
            return replace(kept, digest=self.digest, cwd=kept.cwd if kept.footprint else self.cwd)
        raise UsageError(
            f"{self.path.name} is missing or has changed, and the data directory has no copy; "
            "all machines need the same bench_pde and the same data directory"
        )

    def _packages(self) -> list[Path]:
        """The packages that the file lies in, outermost first."""
        found: list[Path] = []
        for folder in self.path.parents:
            if not (
                self.is_file and folder.name.isidentifier() and (folder / "__init__.py").is_file()
            ):
                break
            found.insert(0, folder)
        return found

    def import_roots(self) -> list[Path]:
        return [self.path.parent, *(package.parent for package in self._packages()[:1])]

    def take_over_process(self) -> None:
        """From now on, this file is run with the process's own imports."""
        Plugin._owner = self.path
        if not self.is_file:

            def from_notebook(name: str) -> object:
                if name.startswith("__"):
                    raise AttributeError(name)
                return getattr(self.module, name)

            # Where pickle looks for the classes that a notebook or a script defined.
            vars(sys.modules["__main__"])["__getattr__"] = from_notebook

    def note_named_files(self, watcher: Watcher) -> None:
        is_text = isinstance(self.content, str)
        strings = string_constants(ast.parse(self.content)) if is_text else self.module.__strings__
        watcher.note_named(strings, self.path.parent)

    @contextmanager
    def in_its_directory(self) -> Iterator[None]:
        """For a problem that finds files from a working directory that this process is not in."""
        if not (self.footprint and any(read.from_cwd for read in self.footprint.reads)):
            yield
            return
        with _directory_lock, chdir(self.cwd):
            yield

    def run(self) -> types.ModuleType:
        """Run the code anew."""
        is_owner = Plugin._owner == self.path
        if is_owner:
            module = types.ModuleType(ADAPTER_MODULE)
            module.__package__ = ".".join(package.name for package in self._packages())
        else:
            package = PrivatePackage(
                self.path, [] if self.is_builtin else [self.path.parent, self.cwd]
            )
            module = types.ModuleType(f"{package.name}.__plugin__")
            # For importlib and pickle, which do not ask the file's own __import__.
            if not self.is_builtin:
                last = map(str, (self.path.parent, *self.search))
                sys.path += [folder for folder in last if folder not in sys.path]
            vars(module).update(__package__=package.name, __builtins__=package.builtins)
        module.__file__ = str(self.path)
        sys.modules[module.__name__], arguments, sys.argv = module, sys.argv, [str(self.path)]
        try:
            if isinstance(self.content, str):
                exec(compile(self.content, str(self.path), "exec"), vars(module))
            else:
                vars(module).update(pickle.loads(self.content))
        except (Exception, SystemExit) as error:
            del sys.modules[module.__name__]
            raise UsageError(describe_failure(error, self.path)) from None
        finally:
            sys.argv = arguments
        return module

    @property
    def module(self) -> types.ModuleType:
        if Plugin._owner == self.path:
            return sys.modules.get(ADAPTER_MODULE) or self.run()
        if (self.path, self.digest) not in _modules:
            _modules[self.path, self.digest] = self.run()
        return _modules[self.path, self.digest]

    def subclasses(
        self, base: type[Base], module: types.ModuleType | None = None
    ) -> list[type[Base]]:
        """The subclasses of `base` that the file defines and does not itself derive from."""
        module = module or self.module
        if not self.is_file:
            return [module.__model__]
        found = {
            value
            for value in vars(module).values()
            if isinstance(value, type)
            and issubclass(value, base)
            and value.__module__ == module.__name__
        }
        leaves = [one for one in found if not any(one in other.__mro__[1:] for other in found)]
        return sorted(leaves, key=lambda leaf: leaf.__name__)

    def load(self, base: type[Base], module: types.ModuleType | None = None) -> type[Base]:
        """Run the file, unless `module` has, and return the one subclass of `base` in it."""
        found = self.subclasses(base, module)
        if len(found) != 1:
            names = ", ".join(one.__name__ for one in found) or "none"
            raise UsageError(
                f"{self.path.name} must define one subclass of bench_pde.{base.__name__}, "
                f"but it defines {names}"
            )
        return found[0]
