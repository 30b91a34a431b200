"""The discrete Darcy operator as a sparse matrix, and the check of its coefficient."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field, as_fields
from bench_pde.fem.hierarchy import edge_row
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


def edge_weights(kappa: Field, cells: int) -> tuple[Field, Field]:
    """The edges from each node to the right and down, as (cells, cells), on that level."""
    weights, rows = np.empty((2, cells, cells)), np.empty((5, len(kappa)))
    for i in range(cells):
        edge_row(kappa, i, (len(kappa) - 1) // cells, 1.0, rows)
        weights[:, i] = rows[:2, :cells]
    return weights[0], weights[1]


def matrix_from_edges(right: Field, down: Field) -> "csr_array":
    """The matrix of the interior nodes."""
    from scipy import sparse

    cells = len(right)
    diagonal = down[1:, 1:] + down[:-1, 1:] + right[1:, 1:] + right[1:, :-1]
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
