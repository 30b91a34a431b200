"""A footprint: the user's own files that a piece of code read, as they were when it read them."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from bench_pde.system.files import digest
from bench_pde.system.watching.checksums import file_hash, variable_hash

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Read:
    path: Path
    checksum: str | None
    """None for a file that was looked for and missing."""
    from_cwd: bool = False
    """Whether it was found from the working directory, and not from the code's own folder."""


def moved(path: Path, old: Path, new: Path) -> Path:
    """Where `path` is if it has moved along with a folder from `old` to `new`."""
    try:
        return Path(os.path.normpath(new / os.path.relpath(path, old)))
    except ValueError:  # On another drive.
        return path


@dataclass(frozen=True)
class Footprint:
    """`folder` held the code, `cwd` was the working directory, and `search` the import path."""

    folder: Path
    cwd: Path
    reads: tuple[Read, ...] = ()
    search: tuple[Path, ...] = ()
    variables: tuple[tuple[str, str], ...] = ()
    """Those of the environment that it read, each with the hash of its value."""

    def _name(self, read: Read) -> str:
        for root in (self.folder, self.cwd):
            if read.path.is_relative_to(root) and not Path.home().is_relative_to(root):
                return read.path.relative_to(root).as_posix()
        return read.path.name

    def checksums(self) -> dict[str, str]:
        """By names that tell nothing of the machine or its user."""
        found: dict[str, list[str]] = {}
        for read in self.reads:
            found.setdefault(self._name(read), []).append(read.checksum or "missing")
        found |= {f"${name}": [checksum] for name, checksum in self.variables}
        return {k: v[0] if len(v) == 1 else digest(sorted(v)) for k, v in sorted(found.items())}

    def key(self, code_digest: str) -> str:
        """One hash of the code and these files, wherever they lie."""
        files = sorted((read.path.name, read.checksum or "") for read in self.reads)
        files += self.variables
        return digest([code_digest, files]) if files else code_digest

    def relocated(self, folder: Path, cwd: Path) -> "Footprint":
        """The files that the same code would read from another folder or working directory."""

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
        """The names of the files and variables that differ from what was read."""
        files = [self._name(r) for r in self.reads if file_hash(r.path, data_dir) != r.checksum]
        return files + [f"${k}" for k, v in self.variables if variable_hash(k, os.getenv(k)) != v]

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
        try:
            return cls.from_json(json.loads(path.read_bytes()))
        except (OSError, ValueError, LookupError, TypeError):
            return None
