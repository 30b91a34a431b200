"""The copies of users' suites, adapters and problems that a results directory carries.

They are for whoever gets the directory, and run only on that person's word. Other files that the
code reads may be private, and are never copied. Nor is a class from a notebook: it is a pickle.
"""

import os
import shlex
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, cast

import tomli_w

from bench_pde.data.suites import Suite, with_files
from bench_pde.errors import UsageError
from bench_pde.results.scrubbing import scrubbed
from bench_pde.system.files import builtin_suites, digest, path_name, replacing
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.trust import CARRIED_FOLDER as FOLDER

# In a file's folder: the modules that it imports from elsewhere. No package can have this name.
MODULES = "other-modules"


def _folder(plugin: Plugin) -> Path:
    return Path(FOLDER, f"{plugin.path.stem}-{plugin.digest}")


def _plain(path: Path) -> Path:
    return Path(os.path.normpath(path))


def _places(plugin: Plugin) -> dict[Path, Path]:
    """Where each of its Python files goes. The first is the main one."""
    home = _plain(plugin.code.root)
    folders = {*map(_plain, plugin.import_folders), plugin.cwd}
    roots = sorted(folders, key=lambda root: -len(root.parts))
    targets = {home: _folder(plugin)} | {r: _folder(plugin) / MODULES for r in roots if r != home}
    return {
        path: targets[root] / _plain(path).relative_to(root)
        for path in (plugin.path, *plugin.code.contents, *plugin.modules_read)
        if (root := next(filter(_plain(path).is_relative_to, targets), None))
    }


def is_own(plugin: Plugin) -> bool:
    return plugin.is_file and not plugin.is_builtin


@dataclass(frozen=True)
class OwnCode:
    """The user's files behind a job."""

    suite: str
    """The name of a built-in suite, if it is one."""
    table: dict[str, Any] = field(default_factory=dict)
    """Otherwise all that the user's suite files set, as one."""
    plugins: dict[str, Plugin] = field(default_factory=dict)
    """By the paths that they have there."""

    @classmethod
    def of(cls, name: str, suite: Suite, known: Iterable[Plugin]) -> Self:
        """For those that are `known`, the modules that they import at run time are too."""
        plugins = {str(one.path): one for one in known if is_own(one)}

        def note(path: str) -> str:
            with suppress(UsageError):  # A run need not use every file of its suite.
                plugins[path] = plugins.get(path) or Plugin.at(path)
            return path

        is_builtin = name.strip().lower() in builtin_suites()
        table = {} if is_builtin else with_files(suite.own_table, note)
        return cls(suite.name if is_builtin else "", table, plugins)

    def with_adapter(self, adapter: Plugin) -> Self:
        """As its job has run it."""
        same = (
            path for path, one in self.plugins.items() if one.code.digest == adapter.code.digest
        )
        return replace(self, plugins=self.plugins | dict.fromkeys(same, adapter))

    def _suite_copy(self) -> tuple[Path, bytes]:
        def copy_of(path: str) -> str:
            known = self.plugins.get(path)
            return place(known).removeprefix(f"{FOLDER}/") if known else Path(path).name

        text = tomli_w.dumps(cast("dict[str, Any]", scrubbed(with_files(self.table, copy_of))))
        name = path_name(str(self.table["name"]))
        return Path(FOLDER, f"{name}-{digest(text)}.toml"), text.encode()

    def command(self, arguments: Iterable[object]) -> str:
        """A run of the suite with these arguments, from within the results directory."""
        suite = self.suite or self._suite_copy()[0].as_posix()
        words = ["python", "-m", "bench_pde", "run", "--suite", suite, *map(str, arguments)]
        if self.plugins:
            words.append("--trust")
        folders = {
            (_folder(one) / MODULES).as_posix()
            for one in self.plugins.values()
            if any(MODULES in path.parts for path in _places(one).values())
        }
        path = f"PYTHONPATH={shlex.quote(os.pathsep.join(sorted(folders)))} " if folders else ""
        return path + shlex.join(words)

    def copy_to(self, root: Path) -> None:
        for plugin in self.plugins.values():
            for path, target in _places(plugin).items():
                with suppress(FileNotFoundError):  # A module may be gone since it was read.
                    _write(root / target, plugin.code.contents.get(path) or path.read_bytes())
        if not self.suite:
            target, text = self._suite_copy()
            _write(root / target, text)


def _write(path: Path, content: bytes) -> None:
    if not path.exists():
        with replacing(path) as scratch:
            scratch.write_bytes(content)


def place(plugin: Plugin) -> str:
    """Its copy, from the results directory."""
    return _places(plugin)[plugin.path].as_posix()


def carried(root: Path, hashes: Iterable[str | None]) -> Plugin | None:
    """The copy with the first of these hashes that has one. It is refused unless it is trusted."""
    for folder in (one for key in hashes if key for one in root.glob(f"{FOLDER}/*-{key}")):
        files = (one for one in folder.rglob("*.py") if one.stem == folder.name.rpartition("-")[0])
        if main := min(files, key=lambda path: len(path.parts), default=None):
            return replace(Plugin.at(main), ahead=(folder / MODULES,))
    return None


def take_over(source: Path, root: Path) -> None:
    """Add the copies of another results directory. A link there could lead to any file."""
    for path in (source / FOLDER).rglob("*"):
        is_inside = path.resolve().is_relative_to(source.resolve() / FOLDER)
        if path.suffix in (".py", ".toml") and is_inside and path.is_file():
            _write(root / path.relative_to(source), path.read_bytes())
