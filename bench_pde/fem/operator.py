"""The discrete Darcy operator, as weights of edges or as a matrix, and the check of its kappa."""

from typing import TYPE_CHECKING

import numpy as np
from numba import uint64
from numpy.typing import ArrayLike

from bench_pde.errors import UsageError
from bench_pde.fem.compiled import ONE, kernel
from bench_pde.fem.grid import Field, as_fields
from bench_pde.limits import MAX_CELLS

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def as_coefficient(kappa: ArrayLike) -> tuple[Field, float, float]:
    """Check that kappa is one positive, finite nodal field. Returns it with its extremes."""
    if max(getattr(kappa, "shape", ()), default=0) > MAX_CELLS + 1:
        raise UsageError(f"kappa has shape {np.shape(kappa)}; the limit is {MAX_CELLS} cells")
    field = as_fields(kappa, "kappa")
    if field.ndim != 2:
        raise UsageError(f"kappa must be one square field (n+1, n+1), not {field.shape}")
    low, high = float(field.min()), float(field.max())
    if not (low > 0 and high < np.inf):
        finite = np.isfinite(field)
        demand, bad = ("positive", field <= 0) if finite.all() else ("finite", ~finite)
        i, j = np.argwhere(bad)[0]
        raise UsageError(f"kappa must be {demand}, but kappa[{i}, {j}] is {field[i, j]}")
    return field, low, high


@kernel
def _triangle_sums(kappa: Field, i: int, step: int, lower: Field, upper: Field) -> None:
    """For row i of cells that are `step` wide: the sums of the corners of their fine triangles."""
    fine = uint64(kappa.shape[1] - 1)
    if step == 1:
        here, below = kappa[i], kappa[i + 1]
        for j in range(fine):
            lower[j] = here[j] + below[j + ONE] + below[j]
            upper[j] = here[j] + below[j + ONE] + here[j + ONE]
        return
    lower[:fine], upper[:fine], mask = 0, 0, uint64(step - 1)
    for r in range(uint64(step)):
        here, below = kappa[i * step + int(r)], kappa[i * step + int(r) + 1]
        for j in range(fine):
            first, second = (
                here[j] + below[j + ONE] + below[j],
                here[j] + below[j + ONE] + here[j + ONE],
            )
            c = j & mask
            lower[j] += (first if c <= r else 0.0) + (second if c < r else 0.0)
            upper[j] += (first if c > r else 0.0) + (second if c >= r else 0.0)
    for j in range(int(fine) // step):
        below_sum = above_sum = 0.0
        for column in range(j * step, (j + 1) * step):
            below_sum += lower[uint64(column)]
            above_sum += upper[uint64(column)]
        lower[j], upper[j] = below_sum, above_sum


@kernel
def edge_row(kappa: Field, i: int, step: int, scale: float, rows: Field) -> None:
    """The edges right and down from row i, into rows[0] and rows[1]. Call it for i = 0, 1, ...

    An edge weighs half the sum of the means of kappa on its two triangles. On triangles of several
    fine ones, that is the Galerkin operator.
    """
    right, down, upper, lower, before = rows[0], rows[1], rows[2], rows[3 + i % 2], rows[4 - i % 2]
    _triangle_sums(kappa, i, step, lower, upper)
    factor, n = scale / (6 * step * step), uint64((kappa.shape[0] - 1) // step)
    for j in range(n):
        right[j] = factor * (upper[j] + before[j]) if i else 0.0
    down[0] = 0
    for j in range(ONE, n):
        down[j] = factor * (lower[j] + upper[j - ONE])


def edge_weights(kappa: Field, cells: int) -> tuple[Field, Field]:
    """The edges from each node to the right and down, as (cells, cells), on that level."""
    weights, rows = np.empty((2, cells, cells)), np.empty((5, len(kappa)))
    for i in range(cells):
        edge_row(kappa, i, (len(kappa) - 1) // cells, 1.0, rows)
        weights[:, i] = rows[:2, :cells]
    return weights[0], weights[1]


def apply_edges(right: Field, down: Field, u: Field) -> Field:
    """A u at the interior nodes. Differences keep what a high contrast rounds away in a matrix."""
    across, along = right[1:] * np.diff(u[1:-1]), down[:, 1:] * np.diff(u[:, 1:-1], axis=0)
    return np.asarray(-np.diff(across) - np.diff(along, axis=0))


def diagonal_of(right: Field, down: Field) -> Field:
    return np.asarray(down[1:, 1:] + down[:-1, 1:] + right[1:, 1:] + right[1:, :-1])


def matrix_from_edges(right: Field, down: Field) -> "csr_array":
    """The matrix of the interior nodes."""
    from scipy import sparse

    cells, diagonal = len(right), diagonal_of(right, down)
    if cells == 2:
        return sparse.csr_array(diagonal)
    along, across = -down[1:-1, 1:].ravel(), -right[1:, 1:]
    across[:, -1] = 0
    bands = [along, across.ravel()[:-1], diagonal.ravel(), across.ravel()[:-1], along]
    return sparse.diags_array(bands, offsets=[1 - cells, -1, 0, 1, cells - 1]).tocsr()


def stiffness_matrix(kappa: ArrayLike) -> "csr_array":
    """The matrix A with A @ u[1:-1, 1:-1].ravel() = 1 / n^2 for the solution u.

    A is linear in kappa, which may have any sign here, so affine terms can be assembled singly.
    """
    field = as_fields(kappa, "kappa")
    cells = field.shape[-1] - 1
    if field.ndim != 2 or cells < 2:
        raise UsageError(f"kappa must be one field of at least 3 x 3 nodes, not {field.shape}")
    return matrix_from_edges(*edge_weights(field, cells))
