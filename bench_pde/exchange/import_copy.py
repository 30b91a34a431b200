"""Copies imported samples into the data directory.

The samples are checked and copied a few at a time. The copy appears whole or not at all.
"""

import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from filelock import Timeout
from numpy.typing import NDArray

from bench_pde.data.arrays.stacks import Stack
from bench_pde.data.imported import (
    CHECKSUMS,
    MANIFEST,
    ORDER,
    VARIABLES,
    Manifest,
    checksums,
    file_of,
    folder_of,
)
from bench_pde.errors import UsageError
from bench_pde.exchange.import_inputs import Input
from bench_pde.fem.grid import Field
from bench_pde.system.files import digest, file_lock, write_text

# Simulation codes mark missing data with a huge value, such as 1e30, or with a customary number.
HUGE = 1e19
CUSTOMARY_MARKS = (-999, -999.25, -9999, -99999, -32767, -32768)


@dataclass
class Seen:
    """The checksums and the ranges of the values that have been copied."""

    fields: Sequence[str]
    """The names of the further fields, besides kappa, u and y."""
    checksums: Field
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    largest_on_boundary: float = 0.0

    def add(self, role: str, batch: Field, row: int) -> None:
        """Account for a batch of the variable `role`, whose first sample has the index `row`."""
        column = (*VARIABLES, *self.fields).index(role)
        self.checksums[row : row + len(batch), column] = checksums(batch)
        low, high = self.ranges.get(role, (np.inf, -np.inf))
        low = float(batch.min(where=batch > -np.inf, initial=low))
        self.ranges[role] = low, float(batch.max(initial=high))
        if role == "u":
            rim = max(np.abs(batch.take([0, -1], axis)).max() for axis in range(1, batch.ndim))
            self.largest_on_boundary = max(self.largest_on_boundary, float(rim))


def _no_data_marks(sample: Field) -> NDArray[np.bool]:
    """Return a mask of the values in a field that are markers for missing data.

    A marker is a huge value or a customary number that is far larger than all other values.
    """
    size = np.abs(sample)
    is_huge, is_customary = size >= HUGE, np.isin(sample, CUSTOMARY_MARKS)
    largest_other = size[~(is_huge | is_customary)].max(initial=0)
    is_huge_mark = is_huge & (size > 1e10 * largest_other)
    is_customary_mark = is_customary & (size > 10 * largest_other)
    return np.asarray((is_huge_mark | is_customary_mark) & (largest_other > 0))


def _without_gaps(role: str, batch: Field) -> Field:
    """Return a batch with 0 where an obstacle is minus infinity, which means that there is none."""
    return np.where(batch == -np.inf, 0, batch) if role == "obstacle" else batch


def _require_values(stack: Stack, role: str, batch: Field, first: int) -> None:
    """Raise UsageError if a batch has missing or infinite values, or if a solution is all zero.

    `first` is the index of the batch's first sample in `stack`.
    """
    rows, name = batch.reshape(len(batch), -1), stack.array.name
    is_finite = np.isfinite(rows).all(1)
    if not is_finite.all():
        index = int(is_finite.argmin())
        kind = "NaN or a missing value" if np.isnan(rows[index]).any() else "infinity"
        raise UsageError(f"sample {first + index} of {name!r} holds {kind}")
    if role != "y":
        # No marker is smaller than 999, so most samples need no closer look.
        for index in np.flatnonzero(np.abs(rows).max(1) >= 999).tolist():
            marked_nodes = np.argwhere(_no_data_marks(batch[index]))
            if len(marked_nodes):
                node = tuple(marked_nodes[0].tolist())
                raise UsageError(
                    f"sample {first + index} of {name!r} holds {batch[index][node]:g} at node "
                    f"{node}, which is a marker for missing data. Every node needs a real value."
                )
    if role == "u" and not (has_values := rows.any(1)).all():
        raise UsageError(
            f"sample {first + int(has_values.argmin())} of {name!r} is all zero, so it has no "
            "relative error. It may never have been written."
        )


@contextmanager
def unfinished_folder(root: Path) -> Iterator[Path]:
    """Yield a new folder, which is removed afterwards unless it was renamed.

    Folders that were left by killed imports are removed too. Their random names distinguish them
    from a user's files.
    """
    (home := folder_of(root, "")).mkdir(parents=True, exist_ok=True)

    def remove(lock: Path) -> None:
        shutil.rmtree(lock.with_suffix(".partial"), ignore_errors=True)
        lock.unlink(missing_ok=True)

    for lock in home.glob(".*.lock"):
        if re.fullmatch(r"\.[0-9a-f]{32}\.lock", lock.name):
            # The import may still be running, or it may be another user's.
            with suppress(Timeout, OSError), file_lock(lock, timeout=0):
                remove(lock)
                print(f"Removed {lock.with_suffix('.partial')}, which an interrupted import left")
    lock = home / f".{uuid.uuid4().hex}.lock"
    try:
        with file_lock(lock):
            (folder := lock.with_suffix(".partial")).mkdir()
            yield folder
    finally:
        remove(lock)


def copy_samples(
    inputs: Sequence[Input],
    layout: dict[str, tuple[tuple[int, ...], str]],
    every: int,
    folder: Path,
    on_copied: Callable[[int], object],
) -> Seen:
    """Check the samples of all inputs, copy them into `folder`, and return what was seen.

    `layout` holds the shape and the dtype of each variable's file. `every` is the step between the
    nodes that are kept, and `on_copied` is called with the count of numbers in each batch.
    """
    fields = [role for role in layout if role not in VARIABLES]
    seen, first = Seen(fields, np.zeros((layout["u"][0][0], len(layout)), np.uint64)), 0
    seen.checksums[:] = checksums(np.zeros((1, 0)))
    for role, (shape, dtype) in layout.items():
        with (folder / file_of(role, fields)).open("wb") as file:
            header = {"descr": dtype, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
    for source in inputs:
        with source.arrays() as arrays:
            for role, stack in (stacks := source.stacks(arrays)).items():
                with (folder / file_of(role, fields)).open("ab") as file:
                    done = 0
                    for batch in stack.batches(folder, every):
                        _require_values(stack, role, _without_gaps(role, batch), done)
                        seen.add(role, batch, first + done)
                        file.write(batch.astype(layout[role][1], copy=False).data)
                        done += len(batch)
                        on_copied(batch.size)
                    file.flush()
                    os.fsync(file.fileno())
            first += len(stacks["u"])
    if seen.ranges.get("obstacle", (0, 0))[1] == -np.inf:
        raise UsageError("the obstacle is minus infinity everywhere; pass --ignore for its array")
    return seen


def content_hash(manifest: Manifest, seen: Seen) -> str:
    """Return the hash that identifies imported data, from its samples and its splits."""
    samples = hashlib.sha256(seen.checksums.astype("<u8").tobytes()).hexdigest()
    return digest(
        [
            manifest.nodes,
            manifest.p,
            manifest.splits,
            samples,
            *filter(None, [manifest.order, manifest.fields]),
            # The hashes of squares are older than the key `dimension`.
            *([] if manifest.dimension == 2 else [manifest.dimension]),
        ]
    )


def keep(folder: Path, manifest: Manifest, seen: Seen, order: Field, target: Path) -> None:
    """Complete the import in `folder`, and move it to `target`.

    If `target` exists, it holds the same data. Its files are then replaced one by one, which
    repairs any damage.
    """
    np.save(folder / CHECKSUMS, seen.checksums)
    np.save(folder / ORDER, order)
    write_text(folder / MANIFEST, manifest.model_dump_json(indent=1))
    with suppress(OSError):  # The target exists.
        folder.rename(target)
        return
    for path in sorted(folder.iterdir(), key=lambda path: path.name == MANIFEST):
        path.replace(target / path.name)
