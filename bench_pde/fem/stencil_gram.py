"""The L2 and H1 inner products in any dimension, from stencils that the mesh determines.

Cubes use this module. A node's stencil depends only on whether the node is the first, an inner or
the last one along each axis. The stencils weigh differences, so an offset of u costs no digits.
"""

import functools
import itertools
import math

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import ONE, Array, kernel
from bench_pde.fem.mesh import simplices_at


@functools.cache
def _stencils(dimension: int) -> Array:
    """Return the rows of the mass matrix and of the Laplacian, for cells of width 1.

    The result is indexed by the matrix, by the node's position as in `simplices_at` along each
    axis, and by the neighbour's offset plus 1 along each axis.
    """
    stencils = np.zeros((2,) + (3,) * (2 * dimension))
    volume = 1 / math.factorial(dimension)
    mass = volume / ((dimension + 1) * (dimension + 2))
    for position in itertools.product(range(3), repeat=dimension):
        for simplex, number in simplices_at(position):
            for other, corner in enumerate(simplex.corners):
                offset = np.subtract(corner, simplex.corners[number]) + 1
                stencils[0, *position, *offset] += 2 * mass if other == number else mass
                # The gradient's components are the differences along the steps of the path.
                if abs(other - number) == 1:
                    stencils[1, *position, *offset] -= volume
                    stencils[1, *position, *[1] * dimension] += volume
    return stencils


@functools.lru_cache(maxsize=16)
def _row_tables(cells: int, dimension: int) -> tuple[Array, Array]:
    """Return each row's position, and the distance in rows to each neighbouring row.

    A row runs along the last axis. Positions and neighbours are numbered as in `_stencils`.
    """
    axes = dimension - 1
    along_axis = np.r_[0, np.ones(cells - 1, int), 2]
    positions = np.ravel_multi_index(np.ix_(*[along_axis] * axes), (3,) * axes).ravel()
    offsets = np.array([*itertools.product((-1, 0, 1), repeat=axes)])
    return positions, offsets @ (cells + 1) ** np.arange(axes)[::-1]


@kernel
def _apply(
    rows: Array, stencils: Array, sums: Array, positions: Array, distances: Array, out: Array
) -> None:
    """Apply stencils to one field, given as rows. `sums` holds each stencil's total weight."""
    n = uint64(rows.shape[1] - 1)
    for i in range(len(rows)):
        here, result = rows[i], out[i]
        (first, inner, last), total = stencils[positions[i]], sums[positions[i]]
        result[0], result[n] = total[0] * here[0], total[2] * here[n]
        for k in range(ONE, n):
            result[k] = total[1] * here[k]
        for neighbour in range(len(distances)):
            back, level, on = inner[neighbour]
            if not (back or level or on):
                continue
            there = rows[i + distances[neighbour]]
            for k in range(ONE, n):
                x = here[k]
                result[k] += (
                    back * (there[k - ONE] - x) + level * (there[k] - x) + on * (there[k + ONE] - x)
                )
            for step in range(2):
                result[0] += first[neighbour, 1 + step] * (there[step] - here[0])
                result[n] += last[neighbour, 1 - step] * (there[-1 - step] - here[n])


def apply_gram(fields: Array, stiffness: float, out: Array) -> None:
    """Multiply a batch of fields by the mass matrix plus `stiffness` times the Laplacian."""
    dimension, cells = fields.ndim - 1, fields.shape[-1] - 1
    rows = 3 ** (dimension - 1)
    mass, laplacian = _stencils(dimension).reshape(2, rows, 3, rows, 3) / cells**dimension
    stencils, sums = mass + stiffness * cells**2 * laplacian, mass.sum((2, 3))
    for field, product in zip(fields, out, strict=True):
        as_rows = (-1, cells + 1)
        _apply(
            field.reshape(as_rows),
            stencils,
            sums,
            *_row_tables(cells, dimension),
            product.reshape(as_rows),
        )


def squared_norms(fields: Array, out: Array) -> None:
    """Write the squared H1 and L2 norms of a batch of fields into `out`, of shape (batch, 2)."""
    product = np.empty((1, *fields.shape[1:]))
    for field, norms in zip(fields, out, strict=True):
        for index, stiffness in enumerate((1.0, 0.0)):
            apply_gram(field[None], stiffness, product)
            norms[index] = np.vdot(field, product)
