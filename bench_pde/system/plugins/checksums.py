"""The checksums of a user's files and environment variables. A large file is hashed only once."""

import functools
import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path

import xxhash

from bench_pde.errors import UsageError
from bench_pde.system.files import digest, replacing
from bench_pde.system.plugins.python_files import code_lines, parse
from bench_pde.system.plugins.unwatched import unwatched

LARGE_BYTES = 2**22
# File times can be this coarse, so a younger file may change again without showing it.
SETTLED_SECONDS = 2


def _identity(path: Path) -> list[int]:
    """Return the size, the times and the inode of a file, which change when its content does."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def _memo(path: Path, data_dir: Path) -> Path:
    """Return the file in which the data directory remembers the checksum of a large file."""
    return data_dir / "checksums" / f"{digest(str(path))}.json"


def remember(path: Path, data_dir: Path, checksum: str) -> None:
    """Store the checksum of a large file, so that the file is not read again until it changes."""
    with suppress(OSError), replacing(_memo(path, data_dir), durable=False) as scratch:
        scratch.write_text(json.dumps([_identity(path), checksum]))


def _content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_64).hexdigest()


def is_listing(path: Path) -> bool:
    """Return whether a path, such as *.csv, stands for the list of such files in its folder."""
    return path.stem == "*"


@unwatched()
def file_hash(path: Path, data_dir: Path) -> str | None:
    """Return the checksum of a file, or None if there is no such file.

    Comments and docstrings in Python code do not count. A name such as *.csv stands for the names
    of all such files in its folder.
    """
    try:
        if is_listing(path):
            return digest(sorted(file.name for file in path.parent.glob(path.name)))
        if not path.is_file():
            return None
        if path.suffix == ".py":
            with suppress(UsageError):
                return digest(code_lines(*parse(path)) if path.stat().st_size else [])
        identity = _identity(path)
        if identity[0] < LARGE_BYTES:
            return _content_hash(path)
        with suppress(OSError, ValueError, TypeError):
            known, checksum = json.loads(_memo(path, data_dir).read_text())
            if known == identity:
                return str(checksum)
        is_settled = time.time() - identity[1] / 1e9 > SETTLED_SECONDS
        checksum = _content_hash(path)
        if is_settled and identity == _identity(path):
            remember(path, data_dir, checksum)
        return checksum
    except OSError:
        return None


@functools.cache
def variable_hash(name: str, value: str | None) -> str:
    """Return the hash of an environment variable's value, which is None if it is not set.

    The hash is slow on purpose, since a value may be a password, and its hash enters a record.
    """
    if value is None:
        return "missing"
    secret, salt = (text.encode(errors="replace") for text in (value, name))
    return hashlib.scrypt(secret, salt=salt, n=2**14, r=8, p=1, dklen=8).hex()
