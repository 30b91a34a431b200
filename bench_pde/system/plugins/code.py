"""The two forms that code comes in: a Python file, and a pickled class. Neither is run here."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from bench_pde.system.files import digest
from bench_pde.system.plugins.built_in import revision_hash
from bench_pde.system.plugins.python_files import (
    code_lines,
    imported_names,
    static_sources,
    string_constants,
)
from bench_pde.upgrade import hashes

PICKLE_SUFFIX = ".pickle"


@dataclass(frozen=True)
class Code:
    path: Path
    digest: str
    contents: Mapping[Path, bytes] = field(compare=False, repr=False)
    """What was hashed, by its path. That is what runs, even if the file is then edited."""
    strings: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    """Those in the code, which may name files."""
    libraries: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    @property
    def root(self) -> Path:
        """The folder that it is imported from: its own, or that above the packages around it."""
        return self.path.parent


class PickledClass(Code):
    """A class that a user handed to `run`. No file need have its path."""


class SourceFile(Code):
    """A file with the modules beside it that it imports, hashed less comments and docstrings."""

    @classmethod
    def read(cls, path: Path) -> Self:
        sources = static_sources(path)
        found = revision_hash(path) or digest([code_lines(*one) for one in sources.values()])
        contents = {file: text.encode() for file, (text, _) in sources.items()}
        libraries = frozenset(name for _, tree in sources.values() for name in imported_names(tree))
        strings = frozenset(string_constants(sources[path][1]))
        return cls(path, hashes.of_file(found), contents, strings, libraries)

    @property
    def root(self) -> Path:
        def is_package(folder: Path) -> bool:
            return folder.name.isidentifier() and (folder / "__init__.py").is_file()

        return next(folder for folder in self.path.parents if not is_package(folder))

    def checksums(self) -> dict[Path, str]:
        """Each file's, as a footprint would have it."""
        texts = {path: content.decode() for path, content in self.contents.items()}
        return {path: digest(code_lines(text, ast.parse(text))) for path, text in texts.items()}


def stored_code(path: Path, class_digest: str = "") -> Code:
    """A file, or a class that this user's own run has pickled into their data directory."""
    if path.suffix == PICKLE_SUFFIX:
        return PickledClass(path, class_digest, {path: path.read_bytes()})
    return SourceFile.read(path)
