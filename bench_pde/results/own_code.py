"""The copies of users' suites, adapters and problems that a results directory carries.

The copies are for whoever receives the directory, and they run only if that person trusts them.
Other files that the code reads may be private, so they are never copied. A class from a notebook is
not copied either, because it is stored as a pickle.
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

# This folder, inside a file's copy, holds the modules that the file imports from elsewhere. The
# hyphen keeps its name from clashing with a package.
MODULES = "other-modules"


def _folder(plugin: Plugin) -> Path:
    """Return the folder that holds a plug-in's copy, relative to the results directory."""
    return Path(FOLDER, f"{plugin.path.stem}-{plugin.digest}")


def _plain(path: Path) -> Path:
    """Return the path without any "." and ".." parts. Links are not resolved."""
    return Path(os.path.normpath(path))


def _places(plugin: Plugin) -> dict[Path, Path]:
    """Return the path of the copy of each of a plug-in's Python files, by the original's path."""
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
    """Return whether the plug-in is a user's file, rather than a built-in or a class."""
    return plugin.is_file and not plugin.is_builtin


@dataclass(frozen=True)
class OwnCode:
    """The user's suite, adapter and problem files that a run uses."""

    suite: str
    """The name of the suite if it is built in, and otherwise ""."""
    table: dict[str, Any] = field(default_factory=dict)
    """All that the user's suite files set, merged into one table."""
    plugins: dict[str, Plugin] = field(default_factory=dict)
    """The user's adapters and problems, by the paths of their original files."""

    @classmethod
    def of(cls, name: str, suite: Suite, known: Iterable[Plugin]) -> Self:
        """Collect the user's files of a run of the suite that the command called `name`.

        The `known` plug-ins have been loaded already, so the modules that they import at run time
        are included too.
        """
        plugins = {str(plugin.path): plugin for plugin in known if is_own(plugin)}

        def note(path: str) -> str:
            with suppress(UsageError):  # A run need not use every file of its suite.
                plugins[path] = plugins.get(path) or Plugin.at(path)
            return path

        is_builtin = name.strip().lower() in builtin_suites()
        table = {} if is_builtin else with_files(suite.own_table, note)
        return cls(suite.name if is_builtin else "", table, plugins)

    def with_adapter(self, adapter: Plugin) -> Self:
        """Return these files, with `adapter` in place of each plug-in that has the same code."""
        paths = (
            path
            for path, plugin in self.plugins.items()
            if plugin.code.digest == adapter.code.digest
        )
        return replace(self, plugins=self.plugins | dict.fromkeys(paths, adapter))

    def _suite_copy(self) -> tuple[Path, bytes]:
        """Return the path and the content of the suite's copy, which names the copied code."""

        def copy_of(path: str) -> str:
            known = self.plugins.get(path)
            return place(known).removeprefix(f"{FOLDER}/") if known else Path(path).name

        text = tomli_w.dumps(cast("dict[str, Any]", scrubbed(with_files(self.table, copy_of))))
        name = path_name(str(self.table["name"]))
        return Path(FOLDER, f"{name}-{digest(text)}.toml"), text.encode()

    def command(self, arguments: Iterable[object]) -> str:
        """Return the shell command that runs the suite with these arguments from the copies.

        The command works from within the results directory.
        """
        suite = self.suite or self._suite_copy()[0].as_posix()
        words = ["python", "-m", "bench_pde", "run", "--suite", suite, *map(str, arguments)]
        if self.plugins:
            words.append("--trust")
        folders = {
            (_folder(plugin) / MODULES).as_posix()
            for plugin in self.plugins.values()
            if any(MODULES in path.parts for path in _places(plugin).values())
        }
        path = f"PYTHONPATH={shlex.quote(os.pathsep.join(sorted(folders)))} " if folders else ""
        return path + shlex.join(words)

    def copy_to(self, root: Path) -> None:
        """Write the copies of the user's files into the results directory `root`."""
        for plugin in self.plugins.values():
            for path, target in _places(plugin).items():
                with suppress(FileNotFoundError):  # A module may be gone since it was read.
                    _write(root / target, plugin.code.contents.get(path) or path.read_bytes())
        if not self.suite:
            target, text = self._suite_copy()
            _write(root / target, text)


def _write(path: Path, content: bytes) -> None:
    """Write the content to a file atomically, unless the file exists already."""
    if not path.exists():
        with replacing(path) as scratch:
            scratch.write_bytes(content)


def place(plugin: Plugin) -> str:
    """Return the path of the copy of a plug-in's main file, relative to the results directory."""
    return _places(plugin)[plugin.path].as_posix()


def carried(root: Path, hashes: Iterable[str | None]) -> Plugin | None:
    """Return the copy in the results directory `root` that has the earliest of these hashes.

    Return None if there is no such copy. Raise UsageError if the user has not chosen to trust it.
    """
    for folder in (path for key in hashes if key for path in root.glob(f"{FOLDER}/*-{key}")):
        stem = folder.name.rpartition("-")[0]
        files = (path for path in folder.rglob("*.py") if path.stem == stem)
        if main := min(files, key=lambda path: len(path.parts), default=None):
            return replace(Plugin.at(main), ahead=(folder / MODULES,))
    return None


def take_over(source: Path, root: Path) -> None:
    """Copy the users' files that the results directory `source` carries into `root`.

    A link that leads out of the folder of copies is skipped, since it could lead to any file.
    """
    for path in (source / FOLDER).rglob("*"):
        is_inside = path.resolve().is_relative_to(source.resolve() / FOLDER)
        if path.suffix in (".py", ".toml") and is_inside and path.is_file():
            _write(root / path.relative_to(source), path.read_bytes())
