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
    """The content and the hash of a plug-in's code."""

    path: Path
    digest: str
    contents: Mapping[Path, bytes] = field(compare=False, repr=False)
    """The content of each file when it was hashed. This content runs, even after an edit."""
    strings: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    """The string constants in the code, which may name files."""
    libraries: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    """The names of the top-level modules that the code imports."""

    @property
    def root(self) -> Path:
        """The folder from which the code is imported, which lies above all packages around it."""
        return self.path.parent


class PickledClass(Code):
    """A class that a user passed to `run`. Its path only names it, and need not exist."""


class SourceFile(Code):
    """A Python file with the modules beside it that it imports.

    Comments and docstrings do not enter its hash.
    """

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a Python file and the modules beside it that it imports, without running them."""
        sources = static_sources(path)
        file_digest = revision_hash(path) or digest(
            [code_lines(*source) for source in sources.values()]
        )
        contents = {file: text.encode() for file, (text, _) in sources.items()}
        libraries = frozenset(name for _, tree in sources.values() for name in imported_names(tree))
        strings = frozenset(string_constants(sources[path][1]))
        return cls(path, hashes.of_file(file_digest), contents, strings, libraries)

    @property
    def root(self) -> Path:
        def is_package(folder: Path) -> bool:
            return folder.name.isidentifier() and (folder / "__init__.py").is_file()

        return next(folder for folder in self.path.parents if not is_package(folder))

    def checksums(self) -> dict[Path, str]:
        """Return the checksum of each of the files, computed as `checksums.file_hash` does."""
        texts = {path: content.decode() for path, content in self.contents.items()}
        return {path: digest(code_lines(text, ast.parse(text))) for path, text in texts.items()}


def stored_code(path: Path, class_digest: str = "") -> Code:
    """Return the code in a Python file, or in a pickle that the user's own run has stored.

    The hash of a pickled class cannot be computed from its file, so `class_digest` gives it.
    """
    if path.suffix == PICKLE_SUFFIX:
        return PickledClass(path, class_digest, {path: path.read_bytes()})
    return SourceFile.read(path)
