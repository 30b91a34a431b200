"""Reads text in the encodings that people use, and writes files atomically."""

import errno
import functools
import hashlib
import itertools
import json
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, lock_descriptor
from platformdirs import user_cache_path, user_data_path

from bench_pde.errors import UsageError
from bench_pde.limits import MAX_NAME_LENGTH, MAX_TEXT_BYTES

PACKAGE = Path(__file__).parents[1]
LEASE_SECONDS = 60
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)")


def bundled(folder: str | Path) -> Path:
    """Return the path of a folder of built-ins, such as "baselines".

    The folder is inside the package in a wheel, and beside the package in a checkout.
    """
    installed = PACKAGE / "bundled" / folder
    return installed if installed.is_dir() else PACKAGE.parent / folder


def nearest_existing(path: Path) -> Path:
    """Return `path` if it exists, and otherwise its nearest parent that exists."""
    return next(folder for folder in (path, *path.parents) if folder.exists())


def data_directory(chosen: str | Path | None = None) -> Path:
    """Return the directory for generated data.

    It is `chosen`, or else $BENCH_PDE_DATA, or else the user's cache directory. If the cache cannot
    be written, it is a temporary folder.
    """
    if path := chosen or os.environ.get("BENCH_PDE_DATA"):
        return Path(path).expanduser().absolute()
    cache = user_cache_path("bench_pde")
    is_usable = cache.exists() or os.access(nearest_existing(cache), os.W_OK)
    return cache if is_usable else private_temporary_folder("data")


def imported_directory(data_dir: Path) -> Path:
    """Return the directory for imported data that belongs to a data directory.

    Imported data cannot be generated again, so it is kept out of the cache, which may be emptied.
    """
    is_cache = data_dir == user_cache_path("bench_pde")
    return (user_data_path("bench_pde") if is_cache else data_dir) / "imported"


def private_temporary_folder(purpose: str) -> Path:
    """Return a temporary folder that lasts between runs, and that only this user can write to."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir()) / f"bench_pde-{purpose}-{user or 0}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if user is not None and folder.lstat().st_uid != user:
        raise PermissionError(f"{folder} belongs to another user; set TMPDIR to a folder of yours")
    return folder


@functools.cache
def _has_flock(folder: Path) -> bool:
    """Return whether the file system of a folder supports flock."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            lock_descriptor(file.fileno())
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


def file_lock(path: Path, timeout: float = -1) -> BaseFileLock:
    """Return a lock on `path` that is released when the process that holds it ends.

    On a file system without flock, the lock is a lease, which expires once it is no longer renewed.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    if _has_flock(path.parent):
        return FileLock(path, timeout=timeout)
    return SoftFileLease(path, lease_duration=LEASE_SECONDS, timeout=timeout)


def builtin_suites() -> dict[str, Path]:
    """Return the path of each built-in suite's file, by the suite's name."""
    return dict(sorted((path.stem, path) for path in bundled("suites").glob("*.toml")))


def is_python_file(name: str) -> bool:
    return name.lower().endswith(".py")


def require_file(path: Path, limit: int) -> None:
    """Raise UsageError unless `path` is a regular file of 1 to `limit` bytes."""
    if not path.is_file():
        raise UsageError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    size = path.stat().st_size
    if size == 0:
        raise UsageError(f"{path} is empty")
    if size > limit:
        raise UsageError(f"{path} has {size:,} bytes; the limit is {limit:,}")


def read_text(path: Path) -> str:
    """Read a text file in UTF-8 or UTF-16, with any byte-order mark and any line endings."""
    require_file(path, MAX_TEXT_BYTES)
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line}: not UTF-8 or UTF-16; save it as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` in one step once the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        if durable:
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def new_folder(parent: Path, name: str) -> Path:
    """Create the folder NAME-1 in `parent`, or the first free number after it, and return it."""
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (folder := parent / f"{path_name(name)}-{number}").mkdir()
            break
    return folder


def keep_edited(path: Path) -> None:
    """Rename a generated file that a user may have edited, so that a new one can take its name."""
    names = (path.with_stem(f"{path.stem}-edited-{number}") for number in itertools.count(1))
    kept = next(name for name in names if not name.exists())
    path.rename(kept)
    print(f"Kept {path} as {kept.name}, since no checksum shows that it is unedited.")


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically, so that no reader sees half of it."""
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode())


def digest(value: object) -> str:
    """Return a short, stable hash of any value that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def source_hash(folder: str) -> str:
    """Return a hash of the Python files in one folder of bench_pde."""
    files = sorted((PACKAGE / folder).rglob("*.py"))
    texts = b"".join(file.read_bytes().replace(b"\r", b"") for file in files)
    return hashlib.sha256(texts).hexdigest()[:16]


def path_name(name: str) -> str:
    """Turn any name into a file name that is safe on every platform.

    Two names get the same file name only if they differ in nothing but letter case.
    """
    folded = name.casefold()
    is_plain = re.fullmatch(r"[a-z0-9]([a-z0-9._-]*[a-z0-9])?", folded)
    if is_plain and not _WINDOWS_DEVICES.match(folded):
        return folded
    readable = re.sub(r"[^a-z0-9]+", "-", folded).strip("-")[:40]
    return f"{readable or 'name'}-{digest(folded)[:8]}"


def one_line(text: str) -> str:
    """Replace control characters by spaces, so that a text fits into one line or table cell."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text).strip()


def check_name(name: str) -> str:
    """Return the stripped name of a suite, case or model, or raise UsageError.

    Any printable text of reasonable length is accepted.
    """
    name = name.strip()
    if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable():
        raise UsageError(
            f"a name must be 1 to {MAX_NAME_LENGTH} printable characters, not {name[:120]!r}"
        )
    return name
