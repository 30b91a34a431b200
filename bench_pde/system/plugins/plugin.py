"""A plug-in: an adapter's or a problem's code, and the user's other files that it reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from bench_pde.system.plugins.built_in import FOLDERS
from bench_pde.system.plugins.code import Code, SourceFile
from bench_pde.system.plugins.trust import require_trusted
from bench_pde.system.watching.footprint import Footprint, Read


@dataclass(frozen=True)
class Plugin:
    code: Code
    footprint: Footprint
    """Where it runs, and what it is known to read there."""
    ahead: tuple[Path, ...] = ()
    """Folders to put first on its import path, for code that is brought back from a record."""

    @classmethod
    def of(cls, code: Code) -> Self:
        return cls(code, Footprint(code.path.parent, Path.cwd()))

    @classmethod
    def at(cls, path: Path | str) -> Self:
        """Return the plug-in in this file, unless that is carried code which is not trusted."""
        path = Path(path).expanduser().absolute()
        require_trusted(path)
        return cls.of(SourceFile.read(path))

    @property
    def path(self) -> Path:
        return self.code.path

    @cached_property
    def digest(self) -> str:
        """The hash of its code and of the files that it reads."""
        return self.footprint.key(self.code.digest)

    @property
    def is_file(self) -> bool:
        return isinstance(self.code, SourceFile)

    @property
    def is_builtin(self) -> bool:
        return self.is_file and self.path.parent in FOLDERS

    @property
    def uses_torch(self) -> bool:
        """Whether its code names torch, or one of our classes that need it."""
        is_named = any(b"TorchBaseline" in content for content in self.code.contents.values())
        return is_named or "torch" in self.code.libraries

    def run_in(self, cwd: Path) -> Self:
        return replace(self, footprint=replace(self.footprint, cwd=cwd))

    def without_files(self) -> Self:
        return replace(self, footprint=replace(self.footprint, reads=(), variables=()))

    def with_modules(self) -> Self:
        """With those beside it among its reads, as they are when its path has a ".." in it."""
        known = self.code.checksums() if isinstance(self.code, SourceFile) else {}
        modules = (Read(path, checksum) for path, checksum in known.items() if path != self.path)
        return replace(
            self, footprint=replace(self.footprint, reads=(*self.footprint.reads, *modules))
        )

    def having_read(self, footprint: Footprint) -> Self:
        """With a footprint, less the files that the hash of its code covers already."""
        known = self.code.checksums() if isinstance(self.code, SourceFile) else {}
        others = (read for read in footprint.reads if read.path != self.path)
        reads = tuple(read for read in others if known.get(read.path, "") != read.checksum)
        return replace(self, footprint=replace(footprint, reads=reads))

    def changed_since(self, earlier: Footprint, data_dir: Path) -> list[str]:
        """Which files of an earlier footprint this plug-in would now find otherwise."""
        return earlier.relocated(self.path.parent, self.footprint.cwd).changed(data_dir)
