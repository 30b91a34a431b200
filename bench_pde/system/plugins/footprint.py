"""A footprint lists the user's files that a piece of code read, as they were at that time."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from bench_pde.system.files import digest

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Read:
    """One file that the code read or looked for."""

    path: Path
    checksum: str | None
    """The file's checksum, or None if the file was missing."""
    from_cwd: bool = False
    """Whether the file was found from the working directory, and not from the code's folder."""


def moved(path: Path, old: Path, new: Path) -> Path:
    """Return where `path` would be after it has moved along with a folder from `old` to `new`."""
    try:
        return Path(os.path.normpath(new / os.path.relpath(path, old)))
    except ValueError:  # The path is on another drive.
        return path


@dataclass(frozen=True)
class Footprint:
    """The files and the environment variables that a piece of code read, and where the code ran.

    `folder` held the code, `cwd` was the working directory, and `search` lists the user's folders
    on the import path.
    """

    folder: Path
    cwd: Path
    reads: tuple[Read, ...] = ()
    search: tuple[Path, ...] = ()
    variables: tuple[tuple[str, str], ...] = ()
    """The environment variables that the code read, each with the hash of its value."""

    def _name(self, read: Read) -> str:
        """Return the name of a file relative to the code's folder or the working directory.

        Any other file goes by its base name, so that no name reveals the user's home directory.
        """
        for root in (self.folder, self.cwd):
            if read.path.is_relative_to(root) and not Path.home().is_relative_to(root):
                return read.path.relative_to(root).as_posix()
        return read.path.name

    def checksums(self) -> dict[str, str]:
        """Return the checksum of each file and variable, under names that hold no absolute path."""
        by_name: dict[str, list[str]] = {}
        for read in self.reads:
            by_name.setdefault(self._name(read), []).append(read.checksum or "missing")
        by_name |= {f"${name}": [checksum] for name, checksum in self.variables}
        return {
            name: checksums[0] if len(checksums) == 1 else digest(sorted(checksums))
            for name, checksums in sorted(by_name.items())
        }

    def key(self, code_digest: str) -> str:
        """Return one hash of the code, the files and the variables, wherever the files lie."""
        files = sorted((read.path.name, read.checksum or "") for read in self.reads)
        files += self.variables
        return digest([code_digest, files]) if files else code_digest

    def relocated(self, folder: Path, cwd: Path) -> "Footprint":
        """Return the footprint that the code would have in another folder and working directory."""

        def place(read: Read) -> Path:
            along = moved(read.path, self.folder, folder)
            if not read.from_cwd and read.path.is_relative_to(self.folder):
                return along
            choices = [moved(read.path, self.cwd, cwd)] if read.from_cwd else []
            choices += [along, read.path] if read.checksum else [along]
            return next(filter(Path.exists, choices), choices[0])

        reads = tuple(Read(place(read), read.checksum, read.from_cwd) for read in self.reads)
        return replace(self, folder=folder, cwd=cwd, reads=reads)

    def changed(self, data_dir: Path) -> list[str]:
        """Return the names of the files and variables that now differ from what was read."""
        if not (self.reads or self.variables):
            return []
        from bench_pde.system.plugins.checksums import file_hash, variable_hash

        files = [
            self._name(read)
            for read in self.reads
            if file_hash(read.path, data_dir) != read.checksum
        ]
        return files + [
            f"${name}"
            for name, checksum in self.variables
            if variable_hash(name, os.getenv(name)) != checksum
        ]

    def as_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "folder": str(self.folder),
            "cwd": str(self.cwd),
            "reads": [[str(read.path), read.checksum, read.from_cwd] for read in self.reads],
            "search": [*map(str, self.search)],
            "variables": self.variables,
        }

    @classmethod
    def from_json(cls, table: dict[str, Any]) -> Self:
        reads = tuple(Read(Path(path), *rest) for path, *rest in table["reads"])
        search, variables = map(Path, table["search"]), map(tuple, table.get("variables", ()))
        return cls(Path(table["folder"]), Path(table["cwd"]), reads, (*search,), (*variables,))

    @classmethod
    def load(cls, path: Path) -> Self | None:
        """Return the footprint in a JSON file, or None if the file is missing or damaged."""
        try:
            return cls.from_json(json.loads(path.read_bytes()))
        except (OSError, ValueError, LookupError, TypeError):
            return None
