"""Telling a user's own files from those of libraries, the system and bench_pde."""

import functools
import os
import site
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path

from bench_pde.system.files import PACKAGE, bundled

_GENERATED = ("site-packages", "dist-packages", "__pycache__", ".git", ".egg-info", ".dist-info")
_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/usr", "/lib", "/lib64", "/bin", "/run", "/System")


@functools.cache
def _library_folders() -> list[Path]:
    installed = [
        sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")
    ]
    folders: list[str | Path] = [*installed, *site.getsitepackages(), PACKAGE]
    return [*map(Path, folders), *map(bundled, ("baselines", "datasets", "suites"))]


@functools.cache
def _system_folders() -> list[Path]:
    return [*map(Path, (*_SYSTEM, sys.prefix, sys.base_prefix, os.environ.get("WINDIR", "/proc")))]


def is_library(path: Path) -> bool:
    """Return whether a path belongs to Python, to an installed library or to bench_pde."""
    if any(part.endswith(_GENERATED) or part.startswith("torchinductor_") for part in path.parts):
        return True
    return any(map(path.is_relative_to, _library_folders()))


def is_own(path: Path, roots: Sequence[Path]) -> bool:
    """Return whether an absolute path is a file of the user's, given the folders of their project.

    Files of the system, and those in hidden folders of the home directory, count only if one of the
    project's folders lies there too.
    """
    if is_library(path):
        return False
    home = Path.home()
    hidden = [home / part for part in path.parts[len(home.parts) :][:1] if part.startswith(".")]
    return all(
        any(path.is_relative_to(root) and root.is_relative_to(folder) for root in roots)
        for folder in (*_system_folders(), *hidden)
        if path.is_relative_to(folder)
    )
