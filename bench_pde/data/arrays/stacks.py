"""Reads a stack of samples a few at a time, whatever its layout in the file."""

import math
import mmap
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from bench_pde.data.arrays.choice import Candidate
from bench_pde.data.arrays.layouts import BATCH_BYTES, Stored, as_array, times
from bench_pde.errors import UsageError
from bench_pde.fem.grid import SHAPE_WORDS, Field

_NUMBERS = re.compile(r"b?float\d*|double|single|u?int\d*|bool|logical")
_NARROW = re.compile(r"b?float(16|32)|single|u?int(8|16)|bool|logical")


def _read(source: Any, shape: tuple[int, ...], axis: int, rows: slice) -> Field:
    """Return a copy of the slice `rows` along one axis of an array.

    If the array is a mapped file, its pages are then released from this process's memory.
    """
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


def _batch_slices(length: int, entries: int) -> list[slice]:
    """Divide an axis of this `length` into batches, for an array of `entries` numbers in all."""
    step = max(BATCH_BYTES * length // (8 * entries), 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _blocks(part: Stored, axis: int, scratch: Path) -> Iterator[Field]:
    """Yield an array in blocks along `axis`, each with that axis first.

    If `axis` is not the slowest axis in the file, every block would have to read the whole file. In
    that case, the array is first transposed through a temporary file in `scratch`.
    """
    source, shape, entries = part.open(), part.shape, math.prod(part.shape)
    is_reversed = getattr(
        source, "is_reversed", isinstance(source, np.memmap) and np.isfortran(source)
    )
    long_axes = [k for k, length in enumerate(shape) if length > 1] or [0]
    slowest, wanted = long_axes[-1 if is_reversed else 0], _batch_slices(shape[axis], entries)
    if slowest == axis or len(wanted) == 1 or type(source) is np.ndarray:
        yield from (np.moveaxis(_read(source, shape, axis, rows), axis, 0) for rows in wanted)
        return
    with tempfile.TemporaryFile(dir=scratch) as file:
        offsets: list[list[int]] = [[] for _ in wanted]
        for slab in (
            _read(source, shape, slowest, cut) for cut in _batch_slices(shape[slowest], entries)
        ):
            for block_offsets, rows in zip(offsets, wanted, strict=True):
                block_offsets.append(file.tell())
                np.save(file, np.moveaxis(slab, axis, 0)[rows])
        # Moving `axis` to the front has shifted the axes before it by one.
        joined_axis = slowest + 1 if slowest < axis else slowest
        for block_offsets in offsets:
            pieces = []
            for offset in block_offsets:
                file.seek(offset)
                pieces.append(np.load(file))
            yield np.concatenate(pieces, joined_axis)


@dataclass(frozen=True)
class Stack:
    """An array that is read as a sequence of samples of one `shape`.

    `axes` holds the axis of the samples in each part of the array, or None for a part that is a
    single sample.
    """

    array: Candidate
    shape: tuple[int, ...]
    axes: tuple[int | None, ...]

    @property
    def counts(self) -> list[int]:
        """The number of samples in each part."""
        return [math.prod(part.shape) // math.prod(self.shape) for part in self.array.parts]

    def __len__(self) -> int:
        return sum(self.counts)

    @property
    def is_narrow(self) -> bool:
        """Whether float32 holds all its values exactly."""
        return all(_NARROW.fullmatch(part.dtype) for part in self.array.parts)

    @classmethod
    def of_fields(cls, array: Candidate, dimension: int, counts: tuple[int, ...] = ()) -> Self:
        """Read an array as a stack of square or cubic fields, or raise UsageError.

        If the shape is ambiguous, the samples lie along the axis whose length is in `counts`.
        """
        axes, grids, count = [], set(), 0
        for part in _numeric(array):
            part.require_clear_directions(dimension)
            axis, grid = _field_layout(part, dimension, counts, may_be_single=len(array.parts) > 1)
            grids.add(grid)
            if len(grid) != dimension or len(set(grid)) > 1 or len(grids) > 1:
                cause = f"is no {SHAPE_WORDS[dimension]} grid"
                if len(grids) > 1:
                    cause = "is not on the grid of the others"
                advice = f"give {stack_shape(dimension)}."
                if _has_channels(grid, dimension):
                    advice += (
                        " If one axis holds channels, save each channel as an array of its own, "
                        "and name the further inputs with --field."
                    )
                raise UsageError(
                    f"sample {count} of {part.name!r} has {times(grid)} values, which {cause}. The "
                    f"array has shape {part.shape}; {advice}"
                )
            axes.append(axis)
            count += math.prod(part.shape) // math.prod(grid)
        return cls(array, grid, tuple(axes))

    @classmethod
    def of_vectors(cls, array: Candidate, count: int) -> Self:
        """Read an array as a stack of `count` parameter vectors.

        The samples may be rows, or columns as is common in MATLAB.
        """
        first, *others = _numeric(array)
        axis: int | None
        if others and sum(length > 1 for length in first.shape) <= 1:
            axis = None  # Each part is one sample.
        elif not others and first.shape[0] != count == first.shape[-1]:
            axis = len(first.shape) - 1
        else:
            axis = 0
        sizes = {math.prod(p.shape) // (1 if axis is None else p.shape[axis]) for p in array.parts}
        if len(sizes) > 1:
            raise UsageError(f"the parts of {array.name!r} have different numbers of parameters")
        return cls(array, (sizes.pop(),), (axis,) * len(array.parts))

    def batches(self, scratch: Path, every: int = 1) -> Iterator[Field]:
        """Yield the samples in order, in batches of float64.

        `every` is the step between the nodes that are kept. Temporary files go into `scratch`.
        """
        steps = [slice(None, None, every if len(self.shape) > 1 else 1)] * len(self.shape)
        for part, axis in zip(self.array.parts, self.axes, strict=True):
            blocks: Iterable[Field]
            if axis is None:
                blocks = [_read(part.open(), part.shape, 0, slice(None))]
            else:
                blocks = _blocks(part, axis, scratch)
            for block in blocks:
                yield np.ascontiguousarray(block.reshape(-1, *self.shape)[:, *steps], np.float64)


def stack_shape(dimension: int) -> str:
    """Return the usual shape of a stack of fields as messages write it: "(samples, n, n)"."""
    return f"(samples{', n' * dimension})"


def holds_real_numbers(part: Stored) -> bool:
    """Return whether an array's type is one that `Stack` reads: floats, integers or booleans."""
    return bool(_NUMBERS.fullmatch(part.dtype))


def _numeric(array: Candidate) -> tuple[Stored, ...]:
    """Return an array's parts, or raise UsageError if one is empty or holds no real numbers."""
    for part in array.parts:
        if not holds_real_numbers(part):
            raise UsageError(f"{part.name!r} holds {part.dtype}, not real numbers")
        if not part.shape or not math.prod(part.shape):
            raise UsageError(f"{part.name!r} is empty")
    return array.parts


def _has_channels(shape: tuple[int, ...], dimension: int) -> bool:
    """Return whether the first or the last axis of a sample's shape could count several fields."""
    return len(shape) > dimension and 1 in (len(set(shape[1:])), len(set(shape[:-1])))


def _has_samples_last(part: Stored, axes: list[int], dimension: int) -> bool:
    """Return whether the last of an array's long `axes` runs over the samples, and not the first.

    If there are as many cubes as nodes along a side, only an axis for a channel or the names of the
    axes can tell. Otherwise, UsageError is raised.
    """
    *leading, last = (part.shape[axis] for axis in axes)
    if len(leading) != dimension or len(set(leading)) > 1:
        return False
    if last != leading[0]:
        return True
    if dimension == 2 or part.directions(dimension) or axes[1] > axes[0] + 1:
        return False
    if axes[-1] > axes[-2] + 1:
        return True
    raise UsageError(
        f"{part.name!r} has as many samples as nodes along a side, so they could lie along its "
        "first axis or its last. Save it as (samples, 1, n, n, n), or as (n, n, n, 1, samples)."
    )


def _field_layout(
    part: Stored, dimension: int, counts: tuple[int, ...], *, may_be_single: bool
) -> tuple[int | None, tuple[int, ...]]:
    """Return the axis of the samples in an array of fields, and the shape of one sample.

    The axis is None if the array is a single sample, which is likely if `may_be_single` is true.
    Axes of length 1 are ignored.
    """
    axes = [axis for axis, length in enumerate(part.shape) if length > 1]
    lengths = tuple(part.shape[axis] for axis in axes)
    if len(axes) > dimension:
        is_last = _has_samples_last(part, axes, dimension)
        return (axes[-1], lengths[:-1]) if is_last else (axes[0], lengths[1:])
    is_single = may_be_single or part.shape[0] == 1
    if len(axes) < 2 or (is_single and lengths == lengths[:1] * dimension):
        return None, lengths
    # Each field may be flattened into a row, or into a column.
    sides = {}
    if len(axes) == 2:
        sides = {k: round(n ** (1 / dimension)) for k, n in zip(axes, lengths[::-1], strict=True)}
    smallest_side = 4 if may_be_single else 3
    sample_axes = [
        k
        for k, side in sides.items()
        if side >= smallest_side and side**dimension * part.shape[k] == math.prod(lengths)
    ]
    sample_axes = [k for k in sample_axes if part.shape[k] in counts] or sample_axes
    if len(sample_axes) > 1:
        readings = " or ".join(
            f"{part.shape[k]} samples of {times([sides[k]] * dimension)}" for k in sample_axes
        )
        raise UsageError(f"{part.name!r} could be {readings}; save it as {stack_shape(dimension)}")
    if sample_axes:
        return sample_axes[0], (sides[sample_axes[0]],) * dimension
    return (None, lengths) if is_single else (axes[0], lengths[1:])
