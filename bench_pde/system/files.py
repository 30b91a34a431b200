"""Reading text as people save it, and writing files so that no reader sees half of one."""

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
    """A folder of built-ins: inside the package in a wheel, beside it in a checkout."""
    installed = PACKAGE / "bundled" / folder
    return installed if installed.is_dir() else PACKAGE.parent / folder


def nearest_existing(path: Path) -> Path:
    return next(folder for folder in (path, *path.parents) if folder.exists())


def data_directory(chosen: str | Path | None = None) -> Path:
    """`chosen`, else $BENCH_PDE_DATA, else the user's cache, or failing that a temporary one."""
    if path := chosen or os.environ.get("BENCH_PDE_DATA"):
        return Path(path).expanduser().absolute()
    cache = user_cache_path("bench_pde")
    is_usable = cache.exists() or os.access(nearest_existing(cache), os.W_OK)
    return cache if is_usable else private_temporary_folder("data")


def imported_directory(data_dir: Path) -> Path:
    """Imported data cannot be made again, so it stays out of the cache, which gets emptied."""
    is_cache = data_dir == user_cache_path("bench_pde")
    return (user_data_path("bench_pde") if is_cache else data_dir) / "imported"


def private_temporary_folder(purpose: str) -> Path:
    """One that lasts between runs, and that only this user can write to."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(tempfile.gettempdir()) / f"bench_pde-{purpose}-{user or 0}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if user is not None and folder.lstat().st_uid != user:
        raise PermissionError(f"{folder} belongs to another user; set TMPDIR to a folder of yours")
    return folder


@functools.cache
def _has_flock(folder: Path) -> bool:
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            lock_descriptor(file.fileno())
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


def file_lock(path: Path, timeout: float = -1) -> BaseFileLock:
    """One that ends with its holder. Without flock, it does once the holder stops renewing it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if _has_flock(path.parent):
        return FileLock(path, timeout=timeout)
    return SoftFileLease(path, lease_duration=LEASE_SECONDS, timeout=timeout)


def builtin_suites() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in bundled("suites").glob("*.toml")))


def is_python_file(name: str) -> bool:
    return name.lower().endswith(".py")


def require_file(path: Path, limit: int) -> None:
    """Refuse what is missing, no regular file, empty, or larger than `limit` bytes."""
    if not path.is_file():
        raise UsageError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    size = path.stat().st_size
    if size == 0:
        raise UsageError(f"{path} is empty")
    if size > limit:
        raise UsageError(f"{path} has {size:,} bytes; the limit is {limit:,}")


def read_text(path: Path) -> str:
    """Read UTF-8 or UTF-16, with or without a byte-order mark, with any line ends."""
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
    """Make NAME-1, or the first number that is free."""
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (folder := parent / f"{path_name(name)}-{number}").mkdir()
            break
    return folder


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode())


def digest(value: object) -> str:
    """A short, stable hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def source_hash(folder: str) -> str:
    """Of the code in one folder of bench_pde."""
    files = sorted((PACKAGE / folder).rglob("*.py"))
    texts = b"".join(file.read_bytes().replace(b"\r", b"") for file in files)
    return hashlib.sha256(texts).hexdigest()[:16]


def path_name(name: str) -> str:
    """One safe path component for any name. Names that differ beyond letter case stay apart."""
    folded = name.casefold()
    is_plain = re.fullmatch(r"[a-z0-9]([a-z0-9._-]*[a-z0-9])?", folded)
    if is_plain and not _WINDOWS_DEVICES.match(folded):
        return folded
    readable = re.sub(r"[^a-z0-9]+", "-", folded).strip("-")[:40]
    return f"{readable or 'name'}-{digest(folded)[:8]}"


def one_line(text: str) -> str:
    """Control characters become spaces, since each would end a line or a cell somewhere."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text).strip()


def check_name(name: str) -> str:
    """Accept any one-line text of reasonable length as the name of a suite, case or model."""
    name = name.strip()
    if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable():
        raise UsageError(
            f"a name must be 1 to {MAX_NAME_LENGTH} printable characters, not {name[:120]!r}"
        )
    return name
