"""Building blocks for coefficient fields. Stored data depends on their values staying the same."""

import functools
import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import finite, whole
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.omitted_dimension import dimension_to_build

# Arrays that depend only on the grid are cached for this many grids, enough for all its levels.
KEPT_GRIDS = 16


def _vector(values: ArrayLike, name: str) -> Field:
    """Return the values as a vector of finite numbers, or raise a UsageError that uses `name`."""
    with suppress(ValueError, TypeError):
        vector = np.asarray(values)
        if vector.ndim == 1 and np.isfinite(np.asarray(vector, float)).all():
            return vector
    raise UsageError(f"{name} must be a list of finite numbers, not {values!r:.80}")


def _lattice(values: ArrayLike, name: str, dimension: int) -> Field:
    """Return a list of finite numbers as an array with the same length along `dimension` axes."""
    with suppress(UsageError):
        vector = _vector(values, name)
        side = round(len(vector) ** (1 / dimension))
        if side and side**dimension == len(vector):
            return vector.reshape((side,) * dimension)
    count = " x ".join("s" * dimension)
    raise UsageError(f"{name} must be a list of {count} finite numbers, not {values!r:.80}")


def _summed_along_axes(values: Field, axes: int) -> Field:
    """Return the array whose entry [i, j, ...] is values[i] + values[j] + ..., with `axes` axes."""
    return functools.reduce(np.add.outer, [values] * axes)


@functools.lru_cache(maxsize=KEPT_GRIDS)
def _sines(highest: int, cells: int) -> Field:
    """Return sin(pi k x) at the nodes of one axis, with a row for each k from 0 to `highest`."""
    return np.sin(np.pi * np.outer(np.arange(highest + 1), np.arange(cells + 1) / cells))


def sine_field(y: ArrayLike, cells: int, *, offset: int = 1, dimension: int | None = None) -> Field:
    """Return the paper's smooth random field, a weighted sum of sine modes, at the nodes.

    The field is the sum over k of `y_k 0.1 k^-2 sin(pi floor(m) x1) sin(pi ceil(m) x2)`, where `m =
    (k + offset) / 2`. On a cube, mode k has a sine along each of the three axes. Their frequencies
    are `m`, `m + 1/3` and `m + 2/3`, each rounded down, where `m = (k + offset + 1) / 3`.

    Parameters
    ----------
    y
        The weights of the modes, for k = 1, 2, and so on.
    cells
        The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
    offset
        The shift of the frequencies. The default gives the paper's frequencies, which begin with
        (1, 1), (1, 2) and (2, 2).
    dimension
        The number of axes of the field, which is 2 for the unit square and 3 for the unit cube.
        The default is 2, but a problem on the cube must give it.
    """
    y, cells, offset = _vector(y, "y"), whole(cells, "cells"), whole(offset, "offset")
    dimension, k = dimension_to_build(dimension), np.arange(1, len(y) + 1)
    groups = (len(y) + offset - 2) // dimension + 1
    weights = np.zeros(groups * dimension)
    weights[k + offset - 2] = 0.1 * y / k**2
    sines = _sines(groups + 1, cells)
    own, higher = sines[1:-1], sines[2:]
    # The modes of a group share their factor in x1, so one matrix product sums over the groups.
    # Member r of a group has the next higher frequency along the last r axes.
    members = []
    for r in range(dimension):
        member = weights[r::dimension, None] * (higher if r else own)
        for axis in range(1, dimension - 1):
            member = (higher if r > axis else own)[:, :, None] * member[:, None]
        members.append(member)
    across = functools.reduce(np.add, members).reshape(groups, (cells + 1) ** (dimension - 1))
    return np.asarray(own.T @ across).reshape((cells + 1,) * dimension)


@functools.lru_cache(maxsize=KEPT_GRIDS)
def _cosines(count: int, cells: int) -> Field:
    """Return the first `count` orthonormal cosines at the nodes of one axis, one in each row."""
    waves = np.cos(np.pi * np.outer(np.arange(count), np.arange(cells + 1) / cells))
    waves[1:] *= math.sqrt(2)
    return waves


@functools.lru_cache(maxsize=4)
def _spectrum(shape: tuple[int, ...], tau: float, power: float) -> tuple[Field, float]:
    """Return the amplitudes of a lattice of cosine modes, and their Euclidean norm."""
    squared_frequencies = _summed_along_axes(np.arange(shape[0]) ** 2, len(shape))
    weights = (np.pi**2 * squared_frequencies + tau**2) ** -power
    weights.flat[0] = 0
    return weights, float(np.linalg.norm(weights))


def cosine_field(
    y: ArrayLike, cells: int, *, tau: float, power: float = 1, dimension: int | None = None
) -> Field:
    """Return a Gaussian random field whose expected mean square is 1, at the nodes.

    The field is a sum of cosine modes. Mode (k1, k2) has an amplitude in proportion to `(pi^2 (k1^2
    + k2^2) + tau^2)^-power`, and the constant mode is left out. On a cube, a mode has a third
    frequency k3, whose square joins the sum.

    Parameters
    ----------
    y
        The standard normal weights of the s x s modes, or of the s x s x s modes on a cube.
    cells
        The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
    tau
        The inverse correlation length. A larger value makes the field rougher.
    power
        The rate at which the amplitudes decay. A larger value makes the field smoother.
    dimension
        The number of axes of the field, which is 2 for the unit square and 3 for the unit cube.
        The default is 2, but a problem on the cube must give it.
    """
    y, cells = _lattice(y, "y", dimension_to_build(dimension)), whole(cells, "cells")
    weights, norm = _spectrum(y.shape, finite(tau, "tau"), finite(power, "power"))
    waves = _cosines(len(y), cells)
    # The modes are summed along one axis at a time, starting with the last.
    field = y * weights / norm @ waves
    for axis in reversed(range(y.ndim - 1)):
        field = waves.T @ field.reshape(*y.shape[: axis + 1], -1)
    return np.asarray(field).reshape((cells + 1,) * y.ndim)


@functools.lru_cache(maxsize=KEPT_GRIDS)
def _nearest_discs(side: int, cells: int) -> tuple[Field, Field, list[slice]]:
    """Return where the nodes of one axis lie, relative to a row of `side` discs.

    The results are the nearest disc of each node, the node's squared distance from that disc's
    centre, and the slice of nodes for each disc. The unit of distance is 1 / (2 side cells).
    """
    nodes = np.arange(cells + 1)
    disc = np.minimum(nodes * side // cells, side - 1)
    starts = np.searchsorted(disc, np.arange(side + 1)).tolist()
    bands = [slice(*ends) for ends in itertools.pairwise(starts)]
    return disc, (2 * side * nodes - (2 * disc + 1) * cells) ** 2, bands


def disc_field(
    heights: ArrayLike,
    radii: Sequence[float | Fraction] | Field,
    cells: int,
    *,
    dimension: int | None = None,
) -> Field:
    """Return a field that is constant on each of s x s closed discs, and 0 elsewhere.

    On a cube, s x s x s closed balls take the place of the discs.

    Parameters
    ----------
    heights
        The value of the field on each disc. Entry `a*s + b` belongs to the disc whose centre is
        ((a+1/2)/s, (b+1/2)/s). On a cube, entry `(a*s + b)*s + c` has the third coordinate
        (c+1/2)/s.
    radii
        The radius of each disc, in units of 1/s. Each must be below 1/2. Give a radius as a
        `Fraction` if nodes may lie exactly on the circle. Such nodes then count as inside on every
        platform.
    cells
        The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
    dimension
        The number of axes of the field, which is 2 for the unit square and 3 for the unit cube.
        The default is 2, but a problem on the cube must give it.
    """
    heights, cells = (
        _lattice(heights, "heights", dimension_to_build(dimension)),
        whole(cells, "cells"),
    )
    sizes = _vector(radii, "radii")  # type: ignore[arg-type]
    ratios = [radius.as_integer_ratio() for radius in sizes.tolist()]
    if len(sizes) != heights.size or min(ratios)[0] < 0:
        raise UsageError(f"radii must be {heights.size} numbers that are not negative")
    disc, squared_offset, bands = _nearest_discs(len(heights), cells)
    reach = np.array([(2 * cells * top) ** 2 // bottom**2 for top, bottom in ratios])
    # These arrays have an entry for each disc along x1, and for each node along the other axes.
    room, across, others = reach.reshape(heights.shape), heights, heights.ndim - 1
    for axis in range(1, heights.ndim):
        room, across = room.take(disc, axis), across.take(disc, axis)
    room = room - _summed_along_axes(squared_offset, others)
    along_x1 = squared_offset.reshape(-1, *[1] * others)
    field = np.empty((cells + 1,) * heights.ndim)
    for rows, allowed, height in zip(bands, room, across, strict=True):
        np.multiply(along_x1[rows] <= allowed, height, out=field[rows])
    return field
