"""Recognises how arrays hold predictions, and reads the predictions in batches.

Files, the arguments of `evaluate` and the results of a model's `predict` all pass through here.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np

from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Boundary
from bench_pde.fem.grid import Field, Grid
from bench_pde.limits import MAX_NESTING

BATCH_BYTES = 2**25
# These are the usual names of the directions x1, x2 and x3.
_DIRECTIONS = (("x1", "x2", "x3"), ("x", "y", "z"))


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

    def directions(self, dimension: int) -> list[str]:
        """Return the names of the axes x1, x2 and so on, or nothing if no names show them all.

        One axis of a cube may have any name, if no other axis is as long as the cube's sides.
        """
        spelling = {name.lower(): name for name in self.dimensions}
        for names in (usual[:dimension] for usual in _DIRECTIONS):
            if {*names} <= spelling.keys():
                return [spelling[name] for name in names]
            known = [spelling[name] for name in names if name in spelling]
            if dimension == 3 and len(known) == 2 and len(spelling) == len(self.shape):
                lengths = dict(zip(self.dimensions, self.shape, strict=True))
                sides = [name for name in lengths if lengths[name] == lengths[known[0]]]
                if len(others := [name for name in sides if name not in known]) == 1:
                    return [spelling.get(name, others[0]) for name in names]
        return []

    def require_clear_directions(self, dimension: int) -> None:
        """Raise UsageError if the array holds cubes, and its axes' names show only a part of their
        order.
        """
        usual = {name for names in _DIRECTIONS for name in names}
        has_usual_name = any(name.lower() in usual for name in self.dimensions)
        if dimension == 3 and has_usual_name and not self.directions(dimension):
            raise UsageError(
                f"the axes of {self.name!r} are named {self.dimensions}, which leaves their order "
                "unclear. Name the cube's axes x, y and z, or x1, x2 and x3."
            )

    def is_third_direction(self, axis: int) -> bool:
        """Return whether an axis has a name that is usual for the third axis of a cube."""
        return bool(self.dimensions) and any(
            self.dimensions[axis].lower() == names[2] for names in _DIRECTIONS
        )

    def upright(self, dimension: int) -> "Stored":
        """Return the array with x1, x2 and so on as its last axes, if their names show them."""
        last = [] if self.is_metadata else self.directions(dimension)
        return self.in_order([*(name for name in self.dimensions if name not in last), *last])


@dataclass(frozen=True)
class _Transposed:
    """A view of an array with its axes in another order, which reads only what is sliced."""

    source: Any
    order: list[int]

    def __getitem__(self, key: tuple[slice, ...]) -> Field:
        stored = tuple(key[axis] for axis in np.argsort(self.order))
        return as_array(self.source[stored]).transpose(self.order)


def times(lengths: Iterable[int]) -> str:
    """Write the lengths of a field's axes for a message, such as "9 x 9"."""
    return " x ".join(map(str, lengths))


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
            arrays.append(array)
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
    """The way in which an array holds `count` samples, each with the nodes of the grid `stored`.

    The samples are in order along `axis`.
    """

    axis: int
    stored: Grid
    count: int
    other_axes: tuple[int, ...] = ()
    """The further axes of length `count`, along which the samples could lie just as well."""


def _layout(shape: tuple[int, ...], stored: Grid, samples_last: bool) -> Layout | None:
    """Return how an array of this shape holds fields on the grid `stored`, or None if it cannot.

    Axes of length 1 are ignored, and a grid may be flattened. If the samples come first, they may
    be split over an axis of batches and an axis of samples.
    """
    axes = [axis for axis, length in enumerate(shape) if length != 1]
    lengths, nodes = [shape[axis] for axis in axes], math.prod(stored.shape)
    count, remainder = divmod(math.prod(shape), nodes)
    if not count or remainder:
        return None
    for field in ([*stored.shape], [nodes]):
        if lengths == field or len(lengths) == 1:
            return Layout(axes[0], stored, count)
        if samples_last and lengths[:-1] == field:
            return Layout(axes[-1], stored, count)
        if not samples_last and field == lengths[1:]:
            other_axes = tuple(axis for axis in axes[1:] if shape[axis] == count)
            return Layout(axes[0], stored, count, other_axes)
        if not samples_last and field == lengths[2:]:
            return Layout(axes[0], stored, count)
    return None


def possible_layouts(
    parts: Sequence[Stored], grid: Grid, boundary: Boundary
) -> Iterator[list[Layout]]:
    """Yield each way to read all parts alike, as a layout for each part, the likeliest first.

    If all boundary values are known, the arrays may hold the interior nodes only.
    """
    for stored in (grid, grid.with_cells(grid.cells - 2)) if all(boundary.fixed) else (grid,):
        for samples_last in (False, True):
            layouts = [_layout(part.shape, stored, samples_last) for part in parts]
            if all(layouts):
                yield [*filter(None, layouts)]


def batches(part: Stored, layout: Layout, grid: Grid, boundary: Boundary) -> Iterator[Field]:
    """Yield the predictions in order, as float64 arrays of shape (batch, *grid.shape)."""
    source, length, nodes = part.open(), part.shape[layout.axis], math.prod(layout.stored.shape)
    # `unit` is the smallest number of entries along the axis that hold whole samples.
    unit = length // math.gcd(length, layout.count)
    size = unit * max(1, BATCH_BYTES * length // (8 * nodes * layout.count * unit))
    for start in range(0, length, size):
        key: list[Any] = [slice(None)] * len(part.shape)
        key[layout.axis] = slice(start, min(start + size, length))
        block = np.moveaxis(as_array(source[tuple(key)]), layout.axis, 0)
        if block.dtype.kind != "f":
            raise UsageError(f"{part.name!r} holds {block.dtype}, not floating-point numbers")
        fields = np.array(block, dtype=np.float64, order="C").reshape(-1, *layout.stored.shape)
        if layout.stored != grid:  # The array holds the interior nodes only.
            fields = boundary.impose(np.pad(fields, [(0, 0), *[(1, 1)] * grid.dimension]))
        yield fields
