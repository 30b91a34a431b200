"""The discrete Darcy operator, as weights of edges or as a matrix, and the check of its kappa."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numba import uint64
from numpy.typing import ArrayLike

from bench_pde.arguments import is_differentiated
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Boundary, Conditions, as_boundary
from bench_pde.fem.compiled import ONE, kernel
from bench_pde.fem.grid import Field, as_fields, one_tensor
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
            first = here[j] + below[j + ONE] + below[j]
            second = here[j] + below[j + ONE] + here[j + ONE]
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
    """The edges from row i: n to the right into rows[0], and n+1 down into rows[1], from index 1.

    Call it for i = 0, 1, ..., n. An edge weighs half the sum of the means of kappa on its
    triangles: two, or one along a side. On triangles of several fine ones, that is the Galerkin
    operator.
    """
    right, down, upper = rows[0, 1:], rows[1, 1:], rows[2]
    lower, before = rows[3 + i % 2], rows[4 - i % 2]
    factor, n = scale / (6 * step * step), uint64((kappa.shape[0] - 1) // step)
    if i < n:
        _triangle_sums(kappa, i, step, lower, upper)
    else:
        lower[:n], upper[:n] = 0, 0
    for j in range(n):
        right[j] = factor * (upper[j] + before[j]) if i else factor * upper[j]
    down[0], down[n] = factor * lower[0], factor * upper[n - ONE]
    for j in range(ONE, n):
        down[j] = factor * (lower[j] + upper[j - ONE])


def edge_rows(kappa: Field) -> Field:
    """What `edge_row` works in."""
    return np.zeros((5, len(kappa) + 2))


@kernel
def _all_edges(kappa: Field, right: Field, down: Field, rows: Field) -> None:
    n = len(down)
    for i in range(n + 1):
        edge_row(kappa, i, (len(kappa) - 1) // n, 1.0, rows)
        for j in range(uint64(n)):
            right[i, j] = rows[0, j + ONE]
        for j in range(uint64((n + 1) * (i < n))):
            down[i, j] = rows[1, j + ONE]


def edge_weights(kappa: Field, cells: int) -> tuple[Field, Field]:
    """On that level: the edges to the right (cells+1, cells), and those down (cells, cells+1)."""
    right, down = np.empty((cells + 1, cells)), np.empty((cells, cells + 1))
    _all_edges(kappa, right, down, edge_rows(kappa))
    return right, down


@kernel
def edge_weights_into(kappa: Field, right: Field, down: Field, rows: Field) -> None:
    """`edge_weights` for a batch."""
    for index in range(len(kappa)):
        _all_edges(kappa[index], right[index], down[index], rows)


def apply_edges(right: Field, down: Field, u: Field) -> Field:
    """A u at all nodes. Differences keep what a high contrast rounds away in a matrix."""
    across, along = right * np.diff(u), down * np.diff(u, axis=0)
    outside = {"prepend": 0, "append": 0}
    return np.asarray(-np.diff(across, **outside) - np.diff(along, axis=0, **outside))


def diagonal_of(right: Field, down: Field) -> Field:
    diagonal = np.zeros((len(right), len(right)))
    diagonal[:-1] = down
    diagonal[1:] += down
    diagonal[:, :-1] += right
    diagonal[:, 1:] += right
    return diagonal


def matrix_from_edges(right: Field, down: Field, boundary: Boundary) -> "csr_array":
    """The matrix of the unknowns, row by row."""
    from scipy import sparse

    rows, columns = boundary.unknowns(len(down))
    diagonal = diagonal_of(right, down)[rows, columns]
    across = np.pad(-right[rows, columns.start : columns.stop - 1], ((0, 0), (0, 1))).ravel()[:-1]
    along, width = -down[rows.start : rows.stop - 1, columns].ravel(), diagonal.shape[1]
    bands = {0: diagonal.ravel(), -1: across, 1: across, -width: along, width: along}
    shape = (diagonal.size, diagonal.size)
    return sparse.diags_array([*bands.values()], offsets=[*bands], shape=shape).tocsr()


def _one_field(kappa: ArrayLike, least: int) -> Field:
    if (field := as_fields(kappa, "kappa")).ndim != 2 or len(field) < least:
        raise UsageError(
            f"kappa must be one field of at least {least} x {least} nodes, not {field.shape}"
        )
    return field


def stiffness_matrix(kappa: ArrayLike, boundary: Conditions = None) -> "csr_array":
    """Return the sparse stiffness matrix A, with a row for each node at which u is unknown.

    For f = 1 and u = 0 on the boundary, the solution satisfies `A @ u[1:-1, 1:-1].ravel() = 1 /
    n^2`.

    Parameters
    ----------
    kappa
        The nodal values of the coefficient, of shape (n+1, n+1). They may have any sign, so that
        the terms of an affine coefficient can be assembled separately.
    boundary
        The boundary conditions, in the form that `bench_pde.solve` takes. By default, u = 0 on the
        whole boundary. The nodes of a no-flux boundary are unknowns too.
    """
    field, sides = _one_field(kappa, 3), as_boundary(boundary, needs_value=False)
    return matrix_from_edges(*edge_weights(field, len(field) - 1), sides)


@kernel
def _energy(u: Field, kappa: Field) -> float:
    """Cell by cell: each triangle's mean of kappa, times half the squares along its two legs."""
    total = 0.0
    for i in range(len(u) - 1):
        here, below, k_here, k_below = u[i], u[i + 1], kappa[i], kappa[i + 1]
        for j in range(uint64(len(u) - 1)):
            k, shared = j + ONE, k_here[j] + k_below[j + ONE]
            lower = (below[j] - here[j]) ** 2 + (below[k] - below[j]) ** 2
            upper = (here[k] - here[j]) ** 2 + (below[k] - here[k]) ** 2
            total += (shared + k_below[j]) * lower + (shared + k_here[k]) * upper
    return total / 6


def energy_by_kappa(u: Any, v: Any) -> Any:
    """The derivative of v . A u by each nodal value of kappa, for arrays or for torch's tensors."""
    down = (u[..., 1:, :] - u[..., :-1, :]) * (v[..., 1:, :] - v[..., :-1, :])
    right = (u[..., 1:] - u[..., :-1]) * (v[..., 1:] - v[..., :-1])
    lower, upper = down[..., :-1] + right[..., 1:, :], down[..., 1:] + right[..., :-1, :]
    nodal, both = 0 * u * v, lower + upper
    nodal[..., :-1, :-1] += both
    nodal[..., 1:, 1:] += both
    nodal[..., 1:, :-1] += lower
    nodal[..., :-1, 1:] += upper
    return nodal / 6


def energy(u: ArrayLike, kappa: ArrayLike) -> float:
    """Return the integral of `kappa |grad u|^2`, which is `u . A u` over all nodes.

    If an argument is a PyTorch tensor that is being differentiated, the result is a tensor too.

    Parameters
    ----------
    u
        The nodal values of the field, of shape (n+1, n+1).
    kappa
        The nodal values of the coefficient, of the same shape.
    """
    if is_traced := is_differentiated(u) or is_differentiated(kappa):
        field, v = one_tensor(kappa, "kappa"), one_tensor(u, "u")
    else:
        field, v = _one_field(kappa, 2), as_fields(u, "u")
    if v.shape != field.shape:
        raise UsageError(f"u has shape {tuple(v.shape)}, but kappa has {tuple(field.shape)}")
    return (field * energy_by_kappa(v, v)).sum() if is_traced else _energy(v, field)
