"""A plug-in: an adapter's or a problem's code, and the user's other files that it reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from bench_pde.system.plugins.built_in import FOLDERS
from bench_pde.system.plugins.code import Code, SourceFile
from bench_pde.system.plugins.footprint import Footprint, Read
from bench_pde.system.plugins.trust import require_trusted


@dataclass(frozen=True)
class Plugin:
    """An adapter or a problem: its code, and the user's other files that the code has read."""

    code: Code
    footprint: Footprint
    """Where the code runs, and what it is known to read there."""
    ahead: tuple[Path, ...] = ()
    """The folders to put first on the import path, for code that is restored from a record."""

    @classmethod
    def of(cls, code: Code) -> Self:
        """Return the plug-in for code that has read no files yet."""
        return cls(code, Footprint(code.path.parent, Path.cwd()))

    @classmethod
    def at(cls, path: Path | str) -> Self:
        """Return the plug-in in a Python file, and refuse one from results that is not trusted."""
        path = Path(path).expanduser().absolute()
        require_trusted(path)
        return cls.of(SourceFile.read(path))

    @property
    def path(self) -> Path:
        return self.code.path

    @cached_property
    def digest(self) -> str:
        """The hash of the code and of the files that it has read."""
        return self.footprint.key(self.code.digest)

    @property
    def is_file(self) -> bool:
        """Whether the code is a Python file, and not a pickled class."""
        return isinstance(self.code, SourceFile)

    @property
    def is_builtin(self) -> bool:
        return self.is_file and self.path.parent in FOLDERS

    @property
    def uses_torch(self) -> bool:
        """Whether the code imports PyTorch, or names the class `TorchBaseline`."""
        is_named = any(b"TorchBaseline" in content for content in self.code.contents.values())
        return is_named or "torch" in self.code.libraries

    @property
    def cwd(self) -> Path:
        """The working directory in which the plug-in runs."""
        return self.footprint.cwd

    @property
    def import_folders(self) -> tuple[Path, ...]:
        """The user's folders that were on the import path when the plug-in ran."""
        return self.footprint.search

    @property
    def modules_read(self) -> list[Path]:
        """The user's Python files that the plug-in read, beyond those that `code` holds."""
        reads = self.footprint.reads
        return [read.path for read in reads if read.checksum and read.path.suffix == ".py"]

    def sources(self) -> dict[str, str]:
        """Return the checksum of each file and variable that the plug-in has read, by name."""
        return self.footprint.checksums()

    def stored_reads(self) -> dict[str, Any]:
        """Return what the plug-in has read, as a table that can be stored as JSON."""
        return self.footprint.as_json()

    def with_stored_reads(self, table: dict[str, Any]) -> Self:
        """Return this code as it was when `stored_reads` returned the table."""
        return replace(self, footprint=Footprint.from_json(table))

    def with_reads_in(self, path: Path) -> Self | None:
        """Return `with_stored_reads` of a JSON file, or None if that is missing or damaged."""
        footprint = Footprint.load(path)
        return replace(self, footprint=footprint) if footprint else None

    def run_in(self, cwd: Path) -> Self:
        """Return this plug-in with another working directory."""
        return replace(self, footprint=replace(self.footprint, cwd=cwd))

    def without_files(self) -> Self:
        """Return the plug-in as if it had read no files and no environment variables."""
        return replace(self, footprint=replace(self.footprint, reads=(), variables=()))

    def with_modules(self) -> Self:
        """Return the plug-in with the modules beside it counted among the files that it has read.

        A record counts them that way if the path of the plug-in had a ".." in it.
        """
        known = self.code.checksums() if isinstance(self.code, SourceFile) else {}
        modules = (Read(path, checksum) for path, checksum in known.items() if path != self.path)
        return replace(
            self, footprint=replace(self.footprint, reads=(*self.footprint.reads, *modules))
        )

    def having_read(self, footprint: Footprint) -> Self:
        """Return the plug-in with a new footprint, less the files that the code's hash covers."""
        known = self.code.checksums() if isinstance(self.code, SourceFile) else {}
        others = (read for read in footprint.reads if read.path != self.path)
        reads = tuple(read for read in others if known.get(read.path, "") != read.checksum)
        return replace(self, footprint=replace(footprint, reads=reads))

    def changed_since(self, earlier: "Plugin", data_dir: Path) -> list[str]:
        """Return the names of the files and variables that `earlier` read, and that differ now.

        The files are looked for where this plug-in would find them, since it may have been moved.
        """
        return earlier.footprint.relocated(self.path.parent, self.cwd).changed(data_dir)

    def changed_files(self, data_dir: Path) -> list[str]:
        """Return the names of the files and variables that differ from what the plug-in read."""
        return self.footprint.changed(data_dir)
