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

# Arrays that depend only on the grid are cached for this many grids, enough for all its levels.
KEPT_GRIDS = 16


def _vector(values: ArrayLike, name: str, *, square: bool = False) -> Field:
    """Return the values as a vector of finite numbers, or raise a UsageError that uses `name`.

    With `square`, their count must be a positive square number.
    """
    with suppress(ValueError, TypeError):
        vector = np.asarray(values)
        has_length = vector.ndim == 1 and not (
            square and math.isqrt(len(vector)) ** 2 < len(vector)
        )
        if (
            has_length
            and (len(vector) or not square)
            and np.isfinite(np.asarray(vector, float)).all()
        ):
            return vector
    raise UsageError(
        f"{name} must be a list of {'s x s ' if square else ''}finite numbers, not {values!r:.80}"
    )


@functools.lru_cache(maxsize=KEPT_GRIDS)
def _sines(highest: int, cells: int) -> Field:
    """Return sin(pi k x) at the nodes of one axis, with a row for each k from 0 to `highest`."""
    return np.sin(np.pi * np.outer(np.arange(highest + 1), np.arange(cells + 1) / cells))


def sine_field(y: ArrayLike, cells: int, *, offset: int = 1) -> Field:
    """Return the paper's smooth random field, a weighted sum of sine modes, at the nodes.

    The field is the sum over k of `y_k 0.1 k^-2 sin(pi floor(m) x1) sin(pi ceil(m) x2)`, where `m =
    (k + offset) / 2`.

    Parameters
    ----------
    y
        The weights of the modes, for k = 1, 2, and so on.
    cells
        The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
    offset
        The shift of the frequencies. The default gives the paper's frequencies, which begin with
        (1, 1), (1, 2) and (2, 2).
    """
    y, cells, offset = _vector(y, "y"), whole(cells, "cells"), whole(offset, "offset")
    k = np.arange(1, len(y) + 1)
    weights = np.zeros((len(y) + offset) // 2 * 2)
    weights[k + offset - 2] = 0.1 * y / k**2
    sines = _sines(len(weights) // 2 + 1, cells)
    # Neighbouring modes share their factor in x1, which halves the matrix product.
    along_x2 = weights[::2, None] * sines[1:-1] + weights[1::2, None] * sines[2:]
    return np.asarray(sines[1:-1].T @ along_x2)


@functools.lru_cache(maxsize=KEPT_GRIDS)
def _cosines(count: int, cells: int) -> Field:
    """Return the first `count` orthonormal cosines at the nodes of one axis, one in each row."""
    waves = np.cos(np.pi * np.outer(np.arange(count), np.arange(cells + 1) / cells))
    waves[1:] *= math.sqrt(2)
    return waves


@functools.lru_cache(maxsize=4)
def _spectrum(count: int, tau: float, power: float) -> tuple[Field, float]:
    """Return the amplitudes of the count x count cosine modes, and their Euclidean norm."""
    k = np.arange(count)
    weights = (np.pi**2 * (k[:, None] ** 2 + k**2) + tau**2) ** -power
    weights[0, 0] = 0
    return weights, float(np.linalg.norm(weights))


def cosine_field(y: ArrayLike, cells: int, *, tau: float, power: float = 1) -> Field:
    """Return a Gaussian random field whose expected mean square is 1, at the nodes.

    The field is a sum of cosine modes. Mode (k1, k2) has an amplitude in proportion to `(pi^2 (k1^2
    + k2^2) + tau^2)^-power`, and the constant mode is left out.

    Parameters
    ----------
    y
        The standard normal weights of the s x s modes. Their number must be a square.
    cells
        The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
    tau
        The inverse correlation length. A larger value makes the field rougher.
    power
        The rate at which the amplitudes decay. A larger value makes the field smoother.
    """
    y, cells = _vector(y, "y", square=True), whole(cells, "cells")
    weights, norm = _spectrum(math.isqrt(len(y)), finite(tau, "tau"), finite(power, "power"))
    waves = _cosines(len(weights), cells)
    return np.asarray(waves.T @ (y.reshape(weights.shape) * weights / norm @ waves))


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


def disc_field(heights: ArrayLike, radii: Sequence[float | Fraction] | Field, cells: int) -> Field:
    """Return a field that is constant on each of s x s closed discs, and 0 elsewhere.

    Parameters
    ----------
    heights
        The value of the field on each disc. Entry `a*s + b` belongs to the disc whose centre is
        ((a+1/2)/s, (b+1/2)/s).
    radii
        The radius of each disc, in units of 1/s. Each must be below 1/2. Give a radius as a
        `Fraction` if nodes may lie exactly on the circle. Such nodes then count as inside on every
        platform.
    cells
        The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
    """
    heights, cells = _vector(heights, "heights", square=True), whole(cells, "cells")
    sizes = _vector(radii, "radii")  # type: ignore[arg-type]
    ratios = [radius.as_integer_ratio() for radius in sizes.tolist()]
    if len(sizes) != len(heights) or min(ratios)[0] < 0:
        raise UsageError(f"radii must be {len(heights)} numbers that are not negative")
    side = math.isqrt(len(heights))
    disc, squared_offset, bands = _nearest_discs(side, cells)
    reach = np.array([(2 * cells * top) ** 2 // bottom**2 for top, bottom in ratios])
    room = reach.reshape(side, side)[:, disc] - squared_offset
    across, field = heights.reshape(side, side)[:, disc], np.empty((cells + 1, cells + 1))
    for rows, allowed, height in zip(bands, room, across, strict=True):
        np.multiply(squared_offset[rows, None] <= allowed, height, out=field[rows])
    return field
