"""Reading a stack of samples a few at a time, however its file lays them out."""

import math
import mmap
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from bench_pde.data.arrays.choice import Candidate
from bench_pde.data.arrays.layouts import BATCH_BYTES, Stored, as_array
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field

_NUMBERS = re.compile(r"b?float\d*|double|single|u?int\d*|bool|logical")
_NARROW = re.compile(r"b?float(16|32)|single|u?int(8|16)|bool|logical")


def _read(source: Any, shape: tuple[int, ...], axis: int, rows: slice) -> Field:
    """A copy, after which a mapped file's pages leave this process's memory again."""
    block = np.array(
        as_array(source[tuple(rows if k == axis else slice(None) for k in range(len(shape)))])
    )
    holder = getattr(source, "source", source)
    while getattr(holder, "base", None) is not None:
        holder = holder.base
    if isinstance(holder, mmap.mmap):
        with suppress(AttributeError, OSError), memoryview(holder) as view:
            if view.readonly:
                holder.madvise(mmap.MADV_DONTNEED)
    return block


def _cuts(length: int, numbers: int) -> list[slice]:
    """Of an axis, for an array of so many numbers."""
    size = max(BATCH_BYTES * length // (8 * numbers), 1)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _blocks(part: Stored, axis: int, scratch: Path) -> Iterator[Field]:
    """With `axis` first. If it is not the file's slowest, a temporary file turns the array over.

    Otherwise each block would have to read all of the file.
    """
    source, shape, numbers = part.open(), part.shape, math.prod(part.shape)
    is_reversed = getattr(
        source, "is_reversed", isinstance(source, np.memmap) and np.isfortran(source)
    )
    long = [k for k, length in enumerate(shape) if length > 1] or [0]
    slowest, wanted = long[-1 if is_reversed else 0], _cuts(shape[axis], numbers)
    if slowest == axis or len(wanted) == 1 or type(source) is np.ndarray:
        yield from (np.moveaxis(_read(source, shape, axis, rows), axis, 0) for rows in wanted)
        return
    with tempfile.TemporaryFile(dir=scratch) as file:
        places: list[list[int]] = [[] for _ in wanted]
        for slab in (_read(source, shape, slowest, cut) for cut in _cuts(shape[slowest], numbers)):
            for found, rows in zip(places, wanted, strict=True):
                found.append(file.tell())
                np.save(file, np.moveaxis(slab, axis, 0)[rows])
        for found in places:
            pieces = [np.load(file) for place in found if file.seek(place) == place]
            yield np.concatenate(pieces, slowest + (slowest < axis))


@dataclass(frozen=True)
class Stack:
    """Samples of one `shape`. `axes` has the one that runs over them in each part, if any does."""

    array: Candidate
    shape: tuple[int, ...]
    axes: tuple[int | None, ...]

    @property
    def counts(self) -> list[int]:
        return [math.prod(part.shape) // math.prod(self.shape) for part in self.array.parts]

    def __len__(self) -> int:
        return sum(self.counts)

    @property
    def is_narrow(self) -> bool:
        """Whether float32 holds all its values exactly."""
        return all(_NARROW.fullmatch(part.dtype) for part in self.array.parts)

    @classmethod
    def of_fields(cls, array: Candidate, counts: tuple[int, ...] = ()) -> Self:
        """If one of `counts` is the length of an axis, that settles a doubt."""
        axes, sides, count = [], set(), 0
        for part in _numeric(array):
            axis, grid = _field_layout(part, counts, is_one=len(array.parts) > 1)
            sides.add(grid)
            if len(grid) != 2 or grid[0] != grid[1] or len(sides) > 1:
                cause = (
                    "is not on the grid of the others" if len(sides) > 1 else "is no square grid"
                )
                values = " x ".join(map(str, grid))
                raise UsageError(
                    f"sample {count} of {part.name!r} has {values} values, which {cause}. The "
                    f"array has shape {part.shape}; give (samples, n, n)."
                )
            axes.append(axis)
            count += math.prod(part.shape) // math.prod(grid)
        return cls(array, grid, tuple(axes))

    @classmethod
    def of_vectors(cls, array: Candidate, count: int) -> Self:
        """MATLAB's users often keep samples in columns."""
        first, *others = _numeric(array)
        is_one = bool(others) and sum(n > 1 for n in first.shape) <= 1
        axis = None if is_one else int(not others and first.shape[0] != count == first.shape[-1])
        axis = axis and len(first.shape) - 1
        sizes = {math.prod(p.shape) // (1 if axis is None else p.shape[axis]) for p in array.parts}
        if len(sizes) > 1:
            raise UsageError(f"the parts of {array.name!r} have different numbers of parameters")
        return cls(array, (sizes.pop(),), (axis,) * len(array.parts))

    def batches(self, scratch: Path, every: int = 1) -> Iterator[Field]:
        """In order, in float64. `every` thins the grid."""
        for part, axis in zip(self.array.parts, self.axes, strict=True):
            whole = (_read(part.open(), part.shape, 0, slice(None)) for _ in range(axis is None))
            for block in whole if axis is None else _blocks(part, axis, scratch):
                batch = block.reshape(-1, *self.shape)
                batch = batch[:, ::every, ::every] if len(self.shape) == 2 else batch
                yield np.ascontiguousarray(batch, np.float64)


def holds_real_numbers(part: Stored) -> bool:
    """Return whether an array's type is one that `Stack` reads: floats, integers or booleans."""
    return bool(_NUMBERS.fullmatch(part.dtype))


def _numeric(array: Candidate) -> tuple[Stored, ...]:
    for part in array.parts:
        if not holds_real_numbers(part):
            raise UsageError(f"{part.name!r} holds {part.dtype}, not real numbers")
        if not part.shape or not math.prod(part.shape):
            raise UsageError(f"{part.name!r} is empty")
    return array.parts


def _field_layout(
    part: Stored, counts: tuple[int, ...], *, is_one: bool
) -> tuple[int | None, tuple[int, ...]]:
    """The axis of the samples, and a sample's shape. Axes of length 1 are ignored."""
    axes = [axis for axis, length in enumerate(part.shape) if length > 1]
    lengths = tuple(part.shape[axis] for axis in axes)
    if len(axes) > 2:
        is_last = len(axes) == 3 and lengths[0] == lengths[1] != lengths[2]
        return (axes[-1], lengths[:2]) if is_last else (axes[0], lengths[1:])
    if len(axes) < 2 or (lengths[0] == lengths[1] and (is_one or part.shape[0] == 1)):
        return None, lengths
    # Each field is flattened into a row, or into a column.
    sides = {axis: math.isqrt(n) for axis, n in zip(axes, lengths[::-1], strict=True)}
    ways = [
        k
        for k, side in sides.items()
        if side > 2 + is_one and side**2 * part.shape[k] == math.prod(lengths)
    ]
    ways = [k for k in ways if part.shape[k] in counts] or ways
    if len(ways) > 1:
        readings = " or ".join(f"{part.shape[k]} samples of {sides[k]} x {sides[k]}" for k in ways)
        raise UsageError(f"{part.name!r} could be {readings}; save it as (samples, n, n)")
    if ways:
        return ways[0], (sides[ways[0]],) * 2
    return (None, lengths) if is_one or part.shape[0] == 1 else (axes[0], lengths[1:])
