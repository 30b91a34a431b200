"""Refuses an array that differs between samples, but that an import would leave unused.

A model that lacks an input would be scored on a problem that it cannot know.
"""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from bench_pde.data.arrays import roles
from bench_pde.data.arrays.choice import Candidate
from bench_pde.data.arrays.layouts import Stored
from bench_pde.data.arrays.stacks import Stack, holds_real_numbers, stack_shape
from bench_pde.errors import UsageError


def _sample_axis(part: Stored, count: int, u: Stack) -> int | None:
    """Return the axis of an array that runs over `count` samples, or None if it has none."""
    u_axis, u_names = u.axes[0], u.array.parts[0].dimensions
    if u_axis is not None and u_names and u_names[u_axis] and any(part.dimensions):
        name = u_names[u_axis]
        if name in part.dimensions:
            return part.dimensions.index(name)
        if set(part.dimensions) <= set(u_names):
            return None
    axes = [axis for axis, length in enumerate(part.shape) if length == count]
    return axes[-1 if u_axis else 0] if axes else None


def _sample_axes(array: Candidate, u: Stack) -> list[int | None]:
    """Return the axis of the samples in each part of an array, or nothing if it has no samples.

    The axis is None for a part that belongs to one sample, or to one batch of samples, as a whole.
    """
    parts = array.parts
    if len(parts) == 1:
        axis = _sample_axis(parts[0], len(u), u)
        return [] if axis is None else [axis]
    if len(parts) == len(u):
        return [None] * len(parts)
    if len(parts) == len(u.counts):
        axes = [_sample_axis(part, count, u) for part, count in zip(parts, u.counts, strict=True)]
        return [None] * len(parts) if None in axes else axes
    return [0] * len(parts) if sum(part.shape[0] for part in parts) == len(u) else []


def _are_all_equal(array: Candidate, axes: Sequence[int | None]) -> bool:
    """Return whether all samples of an array are equal. `axes` is what `_sample_axes` returns."""
    sizes = {
        math.prod(part.shape) // (1 if axis is None else part.shape[axis])
        for part, axis in zip(array.parts, axes, strict=True)
    }
    if len(sizes) > 1 or not all(map(holds_real_numbers, array.parts)):
        return False
    first = None
    with TemporaryDirectory() as scratch:
        for batch in Stack(array, (sizes.pop(),), tuple(axes)).batches(Path(scratch)):
            first = batch[0] if first is None else first
            if not np.array_equal(batch, np.broadcast_to(first, batch.shape), equal_nan=True):
                return False
    return True


def _is_coordinate(part: Stored) -> bool:
    """Return whether an array is the coordinate of the dimension that has its name."""
    return part.dimensions == (part.name.rpartition("/")[2],)


def _counts_up(values: np.ndarray) -> bool:
    """Return whether the values are consecutive whole numbers, which only number the samples."""
    if values.dtype.kind not in "iuf" or values.size != len(values):
        return False
    return bool((values % 1 == 0).all() and (np.diff(values.ravel()) == 1).all())


def _labels_differ(array: Candidate, axes: Sequence[int | None]) -> bool:
    """Return whether an attribute or a coordinate differs between samples, and is not an index."""
    blocks = []
    for part, axis in zip(array.parts, axes, strict=True):
        source = part.open()
        # Only numbers can be decoded.
        source = source if holds_real_numbers(part) else getattr(source, "source", source)
        values = np.asarray(source[(slice(None),) * len(part.shape)])
        blocks.append(values[None] if axis is None else np.moveaxis(values, axis, 0))
    if len({block.shape[1:] for block in blocks}) > 1:
        return True
    values = np.concatenate(blocks)
    # Each file of a batch may count from the start again.
    if _counts_up(values) or (None not in axes and all(map(_counts_up, blocks))):
        return False
    first = np.broadcast_to(values[0], values.shape)
    return not np.array_equal(values, first, equal_nan=values.dtype.kind == "f")


def _may_differ(array: Candidate, u: Stack) -> bool:
    """Return whether an array differs between the samples of u, or might differ."""
    if not array.size:
        return False
    if axes := _sample_axes(array, u):
        if array.is_metadata or all(map(_is_coordinate, array.parts)):
            return _labels_differ(array, axes)
        try:
            return not _are_all_equal(array, axes)
        except UsageError:  # The array cannot be read, so it cannot be compared.
            return True
    if len(array.parts) > 1:
        return any(_may_differ(Candidate(part.name, (part,)), u) for part in array.parts)
    # The array may hold fields for all samples in another layout, or its name may say that it has
    # samples.
    is_named = roles.split_of(array) or roles.further_role(array)
    return array.size % u.array.size == 0 or bool(is_named and roles.is_stack(array, len(u.shape)))


def require_none_differs(leftovers: Sequence[Candidate], solutions: Sequence[Stack]) -> None:
    """Refuse an unused array that differs between the samples of one of the stacks of u."""
    for array in leftovers:
        if any(_may_differ(array, u) for u in solutions):
            name = shlex.quote(array.name.strip("/#_-"))
            raise UsageError(
                f"{array} differs between samples, so u may depend on it. Pass --field {name} if "
                f"it is an input on the grid of u, --y {name} if it holds the parameters, and "
                f"--ignore {name} if it is not needed. An input of another shape must first be "
                f"saved as one array {stack_shape(len(solutions[0].shape))} for each of its "
                "components."
            )
