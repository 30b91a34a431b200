"""Recognising how an array holds the test predictions, and reading it in batches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_pde.errors import UsageError, choose
from bench_pde.exchange.containers import Stored
from bench_pde.fem.grid import Field
from bench_pde.job.scoring import as_array

BATCH_BYTES = 2**25


@dataclass(frozen=True)
class Layout:
    """`axis` runs over samples, with `stride` entries for each. `side` counts stored nodes."""

    axis: int
    side: int
    stride: int = 1


def find_layout(shape: tuple[int, ...], count: int, cells: int) -> Layout | None:
    """Axes of length 1 are ignored. Samples come first or last, and first if both fit."""
    axes = [axis for axis, length in enumerate(shape) if length != 1]
    lengths = [shape[axis] for axis in axes]
    for side in (cells + 1, cells - 1):
        for grid in ([side, side], [side * side]):
            if count == 1 and lengths == grid:
                return Layout(axes[0], side, lengths[0])
            if lengths in ([count, *grid], [*grid, count]):
                return Layout(axes[0 if lengths == [count, *grid] else -1], side)
        if lengths == [count * side * side]:
            return Layout(axes[0], side, side * side)
    return None


def _misfit(array: Stored, count: int, cells: int) -> str:
    lengths = [length for length in array.shape if length != 1]
    grids = [grid for side in (cells + 1, cells - 1) for grid in ([side, side], [side * side])]
    if not array.is_real:
        reason = f"holds {array.dtype}, not floating-point numbers"
    elif 0 in lengths:
        reason = "is empty"
    elif lengths in grids or lengths[1:] in grids or lengths[:-1] in grids:
        found = 1 if lengths in grids else lengths[0 if lengths[1:] in grids else -1]
        reason = f"has {found} samples, but the test split has {count}"
    else:
        reason = "has the wrong grid"
    return f"{array.name!r} of shape {array.shape} {reason}"


def pick(arrays: list[Stored], name: str | None, count: int, cells: int) -> tuple[Stored, Layout]:
    """The one array that fits the test split, or the one called `name`."""
    if name is not None:
        names = [array.name for array in arrays]
        chosen = name if name in names else choose("array", name, names)
        arrays = [array for array in arrays if array.name == chosen]
    layouts = [(array, find_layout(array.shape, count, cells)) for array in arrays if array.is_real]
    fitting = [(array, layout) for array, layout in layouts if layout]
    if len(fitting) > 1:
        listed = ", ".join(repr(array.name) for array, _ in fitting[:10])
        raise UsageError(f"several arrays fit the test split ({listed}); choose one with --array")
    if not fitting:
        largest = sorted(arrays, key=lambda array: -math.prod(array.shape))[:3]
        found = (
            "; ".join(_misfit(array, count, cells) for array in largest) or "there are no arrays"
        )
        raise UsageError(
            f"{found}. Expected {count} samples of {cells + 1} x {cells + 1} nodes, or of "
            f"{cells - 1} x {cells - 1} interior nodes."
        )
    return fitting[0]


def batches(array: Stored, layout: Layout, count: int, cells: int) -> Iterator[Field]:
    """The predictions in order, as float64 (batch, cells+1, cells+1)."""
    source, size = array.open(), max(1, BATCH_BYTES // (8 * layout.side**2))
    for start in range(0, count, size):
        stop = min(start + size, count)
        key: list[Any] = [slice(None)] * len(array.shape)
        key[layout.axis] = slice(start * layout.stride, stop * layout.stride)
        block = np.moveaxis(as_array(source[tuple(key)]), layout.axis, 0)
        if block.dtype.kind != "f":
            raise UsageError(f"{array.name!r} holds {block.dtype}, not floating-point numbers")
        fields = np.array(block, dtype=np.float64, order="C").reshape(-1, layout.side, layout.side)
        if array.fill_value is not None:
            fields[fields == array.fill_value] = np.nan
        yield fields if layout.side > cells else np.pad(fields, ((0, 0), (1, 1), (1, 1)))
