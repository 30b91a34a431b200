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

# What depends on the grid alone is kept for so many, which is enough for all levels of one.
KEPT_GRIDS = 16


def _vector(values: ArrayLike, name: str, *, square: bool = False) -> Field:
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
    return np.sin(np.pi * np.outer(np.arange(highest + 1), np.arange(cells + 1) / cells))


def sine_field(y: ArrayLike, cells: int, *, offset: int = 1) -> Field:
    """Return the sum over k of y_k 0.1 k^-2 sin(pi floor(m) x1) sin(pi ceil(m) x2).

    Parameters
    ----------
    y
        The weights, for k = 1, 2, ...
    cells
        The grid has so many cells a side, and one node more.
    offset
        m is (k + offset) / 2. The paper's frequencies, with 1, run (1, 1), (1, 2), (2, 2), ...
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
    waves = np.cos(np.pi * np.outer(np.arange(count), np.arange(cells + 1) / cells))
    waves[1:] *= math.sqrt(2)
    return waves


@functools.lru_cache(maxsize=4)
def _spectrum(count: int, tau: float, power: float) -> tuple[Field, float]:
    """The modes' weights, and their norm."""
    k = np.arange(count)
    weights = (np.pi**2 * (k[:, None] ** 2 + k**2) + tau**2) ** -power
    weights[0, 0] = 0
    return weights, float(np.linalg.norm(weights))


def cosine_field(y: ArrayLike, cells: int, *, tau: float, power: float = 1) -> Field:
    """Return a Gaussian field of mean square 1.

    Parameters
    ----------
    y
        s x s standard normal weights of cosine modes.
    cells
        The grid has so many cells a side, and one node more.
    tau, power
        Mode (k1, k2) has a weight in proportion to (pi^2 (k1^2 + k2^2) + tau^2)^-power, and the
        constant mode has none. A larger tau makes the field rougher.
    """
    y, cells = _vector(y, "y", square=True), whole(cells, "cells")
    weights, norm = _spectrum(math.isqrt(len(y)), finite(tau, "tau"), finite(power, "power"))
    waves = _cosines(len(weights), cells)
    return np.asarray(waves.T @ (y.reshape(weights.shape) * weights / norm @ waves))


@functools.lru_cache(maxsize=KEPT_GRIDS)
def _nearest_discs(side: int, cells: int) -> tuple[Field, Field, list[slice]]:
    """Along one axis: each node's disc, its squared distance from that, and each disc's nodes.

    The unit of distance is 1 / (2 s cells).
    """
    nodes = np.arange(cells + 1)
    disc = np.minimum(nodes * side // cells, side - 1)
    starts = np.searchsorted(disc, np.arange(side + 1)).tolist()
    bands = [slice(*ends) for ends in itertools.pairwise(starts)]
    return disc, (2 * side * nodes - (2 * disc + 1) * cells) ** 2, bands


def disc_field(heights: ArrayLike, radii: Sequence[float | Fraction] | Field, cells: int) -> Field:
    """Return a field that is 0 but on s x s closed discs.

    Parameters
    ----------
    heights
        Entry a*s + b is the value on the disc around ((a+1/2)/s, (b+1/2)/s).
    radii
        In units of 1/s, and below 1/2. Membership is decided in integers, so a node exactly on a
        circle of rational radius (give a Fraction) is inside on every platform.
    cells
        The grid has so many cells a side, and one node more.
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
