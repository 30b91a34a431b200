"""The files that a shard consists of, the proof that we wrote them, and their removal.

A data directory may be a folder in which the user keeps files too. So no folder is ever removed
with all that it holds. Each of a shard's files is removed by its name.
"""

import functools
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import xxhash

COORDINATES = ("x1", "x2", "x3")


@functools.cache
def axis_names(dimension: int) -> dict[str, tuple[str, ...]]:
    """Return the names of the axes of each variable that a shard may have."""
    return {
        "y": ("sample", "parameter"),
        "u": ("sample", *COORDINATES[:dimension]),
        "coupling": ("sample", "norm", *COORDINATES[:dimension]),
        "gap": ("sample", "norm"),
        "size": ("sample", "norm"),
    }


def chunk_path(group: Path, variable: str, dimension: int = 2) -> Path:
    """Return the file that holds all values of a variable in a shard's Zarr group."""
    return group.joinpath(variable, "c", *"0" * len(axis_names(dimension)[variable]))


def checksum_seed(key: str, start: int) -> int:
    """Return the seed of a shard's checksums, with which no other shard's files pass."""
    return xxhash.xxh3_64_intdigest(f"{key}/{start}".encode())


def files_of(group: Path) -> list[Path]:
    """Return every file that a shard may have, except its lock. The manifest comes first."""
    files = [group.with_suffix(".json"), group.with_suffix(".kappa"), group / "zarr.json"]
    for variable in axis_names(2):
        # Where a square has its chunk, a cube has the folder of its chunk.
        dimension = 3 if chunk_path(group, variable).is_dir() else 2
        files += [group / variable / "zarr.json", chunk_path(group, variable, dimension)]
    return files


def is_ours(group: Path, root: Path) -> bool:
    """Return whether we wrote this shard, in this very place of the data directory `root`.

    The proof is the checksum of its first y, whose seed depends on the shard's path. A copy that a
    user keeps under another name fails that test.
    """
    try:
        checksums = json.loads(group.with_suffix(".json").read_bytes())["samples"]["y"]
        chunk = chunk_path(group, "y")
        with chunk.open("rb") as file:
            first = file.read(chunk.stat().st_size // len(checksums))
        key, start = group.parent.relative_to(root).as_posix(), int(group.stem.partition("-")[0])
        return bool(xxhash.xxh3_64_hexdigest(first, checksum_seed(key, start)) == checksums[0])
    except (OSError, ValueError, LookupError, TypeError, ZeroDivisionError):
        return False


def remove_empty_folders(folders: Iterable[Path]) -> None:
    """Remove those of the folders that are empty, the innermost first."""
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):  # The folder is gone already, or it holds other files.
            folder.rmdir()


def remove_shard(group: Path) -> None:
    """Remove a shard's files, and the folders of its Zarr group that are then empty."""
    files = files_of(group)
    for file in files:
        file.unlink(missing_ok=True)
    remove_empty_folders({p for file in files for p in file.parents if p.is_relative_to(group)})
