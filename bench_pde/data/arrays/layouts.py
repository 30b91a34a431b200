"""Recognises how arrays hold predictions, and reads the predictions in batches.

Files, the arguments of `evaluate` and the results of a model's `predict` all pass through here.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np

from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Boundary
from bench_pde.fem.grid import Field
from bench_pde.limits import MAX_NESTING

BATCH_BYTES = 2**25
# These are the usual names of the directions x1 and x2.
_DIRECTIONS = (("x1", "x2"), ("x", "y"))


@dataclass(frozen=True)
class Stored:
    """An array in a file or in memory, whose values need not have been read yet.

    `open` returns an object that can be sliced, and that reads as little as it can.
    """

    name: str
    shape: tuple[int, ...]
    dtype: str
    open: Callable[[], Any]
    zeros_may_be_unwritten: bool = False
    """Whether the array's file format returns zeros for a sample that was never written."""
    dimensions: tuple[str, ...] = ()
    """The names of the array's axes, if they have names."""
    is_metadata: bool = False
    """Whether the array is an attribute or a coordinate. Its values are then in memory."""

    @property
    def is_real(self) -> bool:
        return "float" in self.dtype or self.dtype in ("double", "single")

    def in_order(self, names: Sequence[str]) -> "Stored":
        """Return the array with the named axes in the order of `names`.

        The array is returned unchanged unless it has all these axes.
        """
        wanted = iter(names)
        if not set(names) <= set(self.dimensions) or len({*self.dimensions}) < len(self.shape):
            return self
        reordered = tuple(next(wanted) if name in names else name for name in self.dimensions)
        if reordered == self.dimensions:
            return self
        order = [*map(self.dimensions.index, reordered)]
        shape = tuple(self.shape[axis] for axis in order)
        return replace(
            self, shape=shape, dimensions=reordered, open=lambda: _Transposed(self.open(), order)
        )

    def upright(self) -> "Stored":
        """Return the array with x1 and x2 as its last axes, if the names of its axes show them."""
        spelling = {name.lower(): name for name in self.dimensions}
        pairs = (
            [spelling[name] for name in pair] for pair in _DIRECTIONS if {*pair} <= spelling.keys()
        )
        pair = next(pairs, [])
        return self.in_order([*(name for name in self.dimensions if name not in pair), *pair])


@dataclass(frozen=True)
class _Transposed:
    """A view of an array with its axes in another order, which reads only what is sliced."""

    source: Any
    order: list[int]

    def __getitem__(self, key: tuple[slice, ...]) -> Field:
        stored = tuple(key[axis] for axis in np.argsort(self.order))
        return as_array(self.source[stored]).transpose(self.order)


def as_array(values: Any) -> Field:
    """Return an array of any framework as a NumPy view or copy, with NaN for masked values."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().resolve_conj().resolve_neg()
        is_narrow = values.is_floating_point() and values.element_size() < 4
        return np.asarray((values.float() if is_narrow else values).numpy())
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    array = np.asarray(values)
    # To NumPy, narrow floats of other libraries, such as bfloat16, are of the void kind.
    is_foreign_float = array.dtype.kind == "V" and "float" in array.dtype.name
    return array.astype(np.float32) if is_foreign_float else array


def _holds_numbers(value: object, depth: int = 0) -> bool:
    """Return whether `value` is a list or a tuple, possibly nested, that starts with a number."""
    if isinstance(value, list | tuple) and value and depth < MAX_NESTING:
        return _holds_numbers(value[0], depth + 1)
    return bool(depth) and isinstance(value, Number)


def arrays_in(value: Any, default_name: str) -> list[Stored]:
    """Return all arrays in nested lists and mappings, named by their keys, as in "test/pred/3".

    If `value` is itself an array, it is called `default_name`.
    """
    arrays, waiting, count = [], [("", value, 0)], 0
    while waiting:
        name, value, depth = waiting.pop()
        count += 1
        if depth > MAX_NESTING or count > 2**22:
            raise UsageError(f"it is nested deeper than the limit of {MAX_NESTING} levels")
        if isinstance(value, float) or type(value) is int or _holds_numbers(value):
            with suppress(ValueError):  # The items of a ragged list are arrays of their own.
                value = np.asarray(value)
        if getattr(value, "is_quantized", False):
            value = value.dequantize()
        elif hasattr(value, "to_dense") and hasattr(value, "detach"):
            value = value.to_dense()
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            value = list(value.ravel())
        if hasattr(value, "shape") and hasattr(value, "dtype"):
            dtype = getattr(value.dtype, "name", str(value.dtype)).removeprefix("torch.")
            values = value.to_numpy() if hasattr(value, "iloc") else value
            dimensions = tuple(map(str, getattr(value, "dims", ())))
            array = Stored(
                name or default_name,
                tuple(value.shape),
                dtype,
                _constant(values),
                dimensions=dimensions,
            )
            arrays.append(array.upright())
        elif hasattr(value, "iloc"):
            waiting.append((name, value.to_numpy(), depth + 1))
        elif isinstance(value, Mapping | Sequence | Iterator) and not isinstance(
            value, str | bytes
        ):
            items = value.items() if isinstance(value, Mapping) else enumerate(value)
            waiting += [(f"{name}/{key}".lstrip("/"), item, depth + 1) for key, item in items][::-1]
        elif hasattr(value, "__array__"):
            waiting.append((name, np.asarray(value), depth + 1))
    return arrays


def _constant(value: Any) -> Callable[[], Any]:
    """Return a function that returns `value`."""
    return lambda: value


@dataclass(frozen=True)
class Layout:
    """The way in which an array holds `count` samples of `side` x `side` stored nodes.

    The samples are in order along `axis`.
    """

    axis: int
    side: int
    count: int


def _layout(shape: tuple[int, ...], side: int, samples_last: bool) -> Layout | None:
    """Return how an array of this shape holds grids of `side` x `side` nodes, or None if it cannot.

    Axes of length 1 are ignored, and a grid may be flattened. If the samples come first, they may
    be split over an axis of batches and an axis of samples.
    """
    axes = [axis for axis, length in enumerate(shape) if length != 1]
    lengths, count = [shape[axis] for axis in axes], math.prod(shape) // side**2
    if not count or math.prod(shape) % side**2:
        return None
    for grid in ([side, side], [side * side]):
        if lengths == grid or len(lengths) == 1:
            return Layout(axes[0], side, count)
        if samples_last and lengths[:-1] == grid:
            return Layout(axes[-1], side, count)
        if not samples_last and grid in (lengths[1:], lengths[2:]):
            return Layout(axes[0], side, count)
    return None


def possible_layouts(
    parts: Sequence[Stored], cells: int, boundary: Boundary
) -> Iterator[list[Layout]]:
    """Yield each way to read all parts alike, as a layout for each part, the likeliest first.

    If all boundary values are known, the arrays may hold the interior nodes only.
    """
    sides = (cells + 1, cells - 1) if all(boundary.fixed) else (cells + 1,)
    for side in sides:
        for samples_last in (False, True):
            layouts = [_layout(part.shape, side, samples_last) for part in parts]
            if all(layouts):
                yield [*filter(None, layouts)]


def batches(part: Stored, layout: Layout, cells: int, boundary: Boundary) -> Iterator[Field]:
    """Yield the predictions in order, as float64 arrays of shape (batch, cells+1, cells+1)."""
    source, length, nodes = part.open(), part.shape[layout.axis], layout.side**2
    # `unit` is the smallest number of entries along the axis that hold whole samples.
    unit = length // math.gcd(length, layout.count)
    size = unit * max(1, BATCH_BYTES * length // (8 * nodes * layout.count * unit))
    for start in range(0, length, size):
        key: list[Any] = [slice(None)] * len(part.shape)
        key[layout.axis] = slice(start, min(start + size, length))
        block = np.moveaxis(as_array(source[tuple(key)]), layout.axis, 0)
        if block.dtype.kind != "f":
            raise UsageError(f"{part.name!r} holds {block.dtype}, not floating-point numbers")
        fields = np.array(block, dtype=np.float64, order="C").reshape(-1, layout.side, layout.side)
        if layout.side <= cells:  # The array holds the interior nodes only.
            fields = boundary.impose(np.pad(fields, ((0, 0), (1, 1), (1, 1))))
        yield fields
