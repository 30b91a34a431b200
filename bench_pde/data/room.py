"""Keeping generated data within a disk limit, by removing the shards that nobody is using.

Only shards that we can prove we wrote are counted or removed, since they can be solved again. A
process that needs shards lists their folders in `in-use/`, beside a lock that it holds until it is
done or dies.
"""

import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from filelock import BaseFileLock, Timeout

from bench_pde.arguments import positive
from bench_pde.data.shard_files import files_of, is_ours, remove_empty_folders, remove_shard
from bench_pde.data.store import FORMAT_VERSION, OWN_SOLVER, Shard
from bench_pde.errors import UsageError
from bench_pde.system.files import file_lock, nearest_existing

DEFAULT_GIGABYTES = 20
VARIABLE = "BENCH_PDE_DISK_GB"
# This share of the disk limit stays free for the checkpoints of the jobs that are under way.
RESERVE = 0.1
SPARE_BYTES = 64 * 2**20
# The ends of the names of the folders whose data is slow to solve again.
SLOW = ("fenics", OWN_SOLVER)
_JOB_FOLDER = re.compile(r"(validation-)?seed-\d+-[0-9a-f]{16}")
_LISTING = re.compile(r"[0-9a-f]{32}\.txt")


def format_bytes(count: float) -> str:
    """Return a number of bytes as text, in GB or MB."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def free_bytes(path: Path) -> int:
    """Return the free space of the disk on which `path` is, or would be."""
    return shutil.disk_usage(nearest_existing(path)).free


def _file_bytes(files: Iterable[Path]) -> int:
    """Return the total size of those files that exist."""
    total = 0
    for file in files:
        with suppress(OSError):  # A shard lacks some files, and other processes may remove any.
            total += file.lstat().st_size
    return total


def _stored_groups(root: Path) -> list[Path]:
    """Return the Zarr groups of the shards that we wrote below `root`.

    A link may lead to data that someone else relies on, so what lies behind one is left out.
    """
    groups = root.glob(f"v{FORMAT_VERSION}/*/*/*.zarr")
    return [
        group
        for group in groups
        if not any(path.is_symlink() for path in (group, *group.parents[:2]))
        and is_ours(group, root)
    ]


def _shard_bytes(groups: Iterable[Path]) -> int:
    return _file_bytes(file for group in groups for file in files_of(group))


def stored_bytes(root: Path) -> int:
    """Return the size of the generated data below `root`. No other file there counts."""
    return _shard_bytes(_stored_groups(root))


def _checkpoint_bytes(checkpoints: Path) -> int:
    """Return the size of the jobs' folders, which lie at SUITE/CASE/MODEL/seed-N-HASH."""
    folders = [path for path in checkpoints.glob("*/*/*/*") if _JOB_FOLDER.match(path.name)]
    return _file_bytes(
        Path(parent, name)
        for folder in folders
        for parent, _, names in os.walk(folder)
        for name in names
    )


def total_bytes(shards: Iterable[Shard]) -> int:
    """Return the size of the shards, each counted once."""
    return sum({shard.path: shard.bytes for shard in shards}.values())


@dataclass(frozen=True)
class Room:
    """The disk for the generated data below `root`, and for the checkpoints of one run."""

    root: Path
    limit: float
    """The disk limit, in bytes."""
    is_chosen: bool
    """Whether the user has set the disk limit. The default yields to a job that needs more."""
    checkpoints: Path | None = None

    @classmethod
    def of(cls, root: Path, gigabytes: float | None, checkpoints: Path | None = None) -> Self:
        """Return the room whose limit is `gigabytes`, or else the environment's or the default."""
        if gigabytes is None and (text := os.environ.get(VARIABLE, "").strip()):
            is_number = text.replace(".", "", 1).isdecimal()
            gigabytes = positive(float(text) if is_number else text, VARIABLE)
        if gigabytes:
            return cls(root, gigabytes * 1e9, True, checkpoints)
        # Whoever has built more than the default on purpose keeps that much.
        present = stored_bytes(root)
        default_limit = DEFAULT_GIGABYTES * 1e9
        return cls(root, max(default_limit, present / (1 - RESERVE)), False, checkpoints)

    def _physical_bytes(self) -> int:
        """Return how much generated data the disk could hold in place of what it has now."""
        return free_bytes(self.root) + stored_bytes(self.root) - SPARE_BYTES

    def capacity(self) -> float:
        """Return how many bytes of data may be stored at one time, beside today's checkpoints."""
        kept = _checkpoint_bytes(self.checkpoints) if self.checkpoints else 0
        return (1 - RESERVE) * min(self.limit - kept, self._physical_bytes())

    def require(self, needed: int, what: str) -> None:
        """Raise UsageError if `needed` bytes do not fit, even after removing all other data.

        The message calls the data `what`.
        """
        if needed > (physical := self._physical_bytes()):
            raise UsageError(
                f"too little disk space: {what} needs {format_bytes(needed)}, but {self.root} has "
                f"room for {format_bytes(max(physical, 0))}. Choose another place with --data-dir "
                "or BENCH_PDE_DATA."
            )
        if self.is_chosen and needed > self.limit:
            raise UsageError(
                f"{what} needs {format_bytes(needed)}, but the disk limit is "
                f"{format_bytes(self.limit)}. Raise --disk-gb or {VARIABLE}."
            )

    @contextmanager
    def holding(self, shards: Sequence[Shard]) -> Iterator[None]:
        """Make room for the shards, and keep others from removing them within this block."""
        with in_use(shards):
            missing = [shard for shard in shards if not shard.manifest_path.exists()]
            if missing:
                with _guard(self.root):
                    self._release(total_bytes(missing))
            yield

    def _release(self, needed: int) -> None:
        """Remove unused splits until `needed` more bytes fit, starting with those used longest ago.

        Data that is slow to solve again goes last, which is that of FEniCS and of own solvers.
        """
        groups_in: dict[Path, list[Path]] = {}
        for group in _stored_groups(self.root):
            groups_in.setdefault(group.parent, []).append(group)
        sizes = {folder: _shard_bytes(groups) for folder, groups in groups_in.items()}
        excess = sum(sizes.values()) + needed - self.capacity()
        unused = groups_in.keys() - _held_folders(self.root)
        for folder in sorted(unused, key=lambda f: (f.name.endswith(SLOW), f.stat().st_mtime)):
            if excess <= 0:
                break
            try:
                for group in groups_in[folder]:
                    remove_shard(group)
                    group.with_suffix(".lock").unlink(missing_ok=True)
            except PermissionError:  # Another user of a shared data directory owns this split.
                continue
            remove_empty_folders([folder, folder.parent])
            excess -= sizes[folder]
            print(
                f"Removed {format_bytes(sizes[folder])} of generated data from {folder} to stay "
                "within the disk limit. It is solved again when it is needed."
            )


def _guard(root: Path) -> BaseFileLock:
    """Return the lock that a process holds while it changes the lists of shards in use."""
    return file_lock(root / "in-use" / "guard")


def _held_folders(root: Path) -> set[Path]:
    """Return the folders that living processes need, and remove the lists of dead ones.

    The caller holds the guard.
    """
    held = set()
    for listing in root.glob("in-use/*.txt"):
        if not _LISTING.fullmatch(listing.name):
            continue
        try:
            file_lock(listing.with_suffix(".lock")).acquire(timeout=0).lock.release()
        except (Timeout, PermissionError):
            held |= {root / key for key in listing.read_text().splitlines()}
        else:
            _drop(listing)
    return held


def _drop(listing: Path) -> None:
    """Remove one process's list of shards in use, and its lock."""
    for path in (listing, listing.with_suffix(".lock")):
        path.unlink(missing_ok=True)


@contextmanager
def in_use(shards: Sequence[Shard]) -> Iterator[None]:
    """Keep every process from removing the shards within this block."""
    # Nobody makes room in a data directory that is only there to be read.
    if not shards or ((root := shards[0].recipe.root).exists() and not os.access(root, os.W_OK)):
        yield
        return
    keys = {shard.recipe.key for shard in shards}
    listing = root / "in-use" / f"{uuid.uuid4().hex}.txt"
    lock = file_lock(listing.with_suffix(".lock"))
    with _guard(root):
        lock.acquire()
        listing.write_text("\n".join(keys))
        for key in keys:
            with suppress(OSError):
                os.utime(root / key)
    try:
        yield
    finally:
        with _guard(root):
            lock.release()
            _drop(listing)
