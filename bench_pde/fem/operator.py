"""The discrete Darcy operator A, as weights of edges or as a matrix, and the check of its kappa.

Only the edges along an axis have a weight, so A has 5 points on a square and 7 on a cube. `Edges`
holds one array of weights for each axis, which is one entry shorter than a field along that axis.
"""

import itertools
import math
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import is_differentiated
from bench_pde.errors import UsageError
from bench_pde.fem import square_edges
from bench_pde.fem.boundary import Boundary, Conditions, as_boundary
from bench_pde.fem.grid import (
    SHAPE_WORDS,
    Field,
    Grid,
    as_dimension,
    as_fields,
    halvings,
    shape_text,
)
from bench_pde.fem.mesh import in_every_cell, simplices
from bench_pde.fem.omitted_dimension import cube_hint
from bench_pde.limits import max_cells

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Edges = tuple[Field, ...]


def require_within_limit(shape: tuple[int, ...], dimension: int) -> None:
    """Raise UsageError if a kappa of this shape has more cells than the solver accepts."""
    limit = max_cells(dimension)
    if max(shape, default=0) > limit + 1:
        raise UsageError(f"kappa has shape {tuple(shape)}; the limit is {limit} cells")


def as_coefficient(kappa: ArrayLike, dimension: int = 2) -> tuple[Field, float, float]:
    """Check that kappa is one positive, finite field, and return it with its two extremes."""
    require_within_limit(getattr(kappa, "shape", ()), dimension)
    field = as_fields(kappa, "kappa", dimension)
    if field.ndim != dimension:
        raise UsageError(
            f"kappa must be one {SHAPE_WORDS[dimension]} field {shape_text(dimension)}, not "
            f"{field.shape}{cube_hint(field.shape, dimension)}"
        )
    low, high = float(field.min()), float(field.max())
    if not (low > 0 and high < np.inf):
        finite = np.isfinite(field)
        demand, bad = ("positive", field <= 0) if finite.all() else ("finite", ~finite)
        node = np.argwhere(bad)[0].tolist()
        raise UsageError(f"kappa must be {demand}, but kappa{node} is {field[*node]}")
    return field, low, high


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    """Return the index that takes a part of one axis, and all of the other axes."""
    return (*[slice(None)] * axis, part)


def edge_weights(kappa: Field, cells: int) -> Edges:
    """Return the edges of one kappa's Galerkin operator, on its level with `cells` cells."""
    if kappa.ndim == 2:
        right, down = np.empty((cells + 1, cells)), np.empty((cells, cells + 1))
        square_edges.all_edges(kappa, right, down, square_edges.edge_buffer(kappa))
        return down, right
    from bench_pde.fem.cube_edges import level_weights

    weights = level_weights(kappa, halvings(len(kappa) - 1, cells), 1 / cells)
    return tuple(weights[axis][_along(axis, slice(-1))] for axis in range(3))


def edge_weights_in_numpy(kappa: Field) -> Edges:
    """Return `edge_weights` on kappa's own grid, without the second that a kernel takes to load."""
    dimension, cells = kappa.ndim, len(kappa) - 1
    factor = cells ** (2 - dimension) / math.factorial(dimension + 1)
    weights = np.zeros((dimension, *kappa.shape))
    for axes, corners in simplices(dimension):
        weight = factor * sum(kappa[in_every_cell(corner)] for corner in corners)
        for axis, corner in zip(axes, corners, strict=False):
            weights[axis][in_every_cell(corner)] += weight
    return tuple(weights[axis][_along(axis, slice(-1))] for axis in range(dimension))


def apply_edges(edges: Edges, u: Field) -> Field:
    """Return A u at all nodes.

    It is computed from differences of u, which keep the digits that a matrix's diagonal rounds away
    at a high contrast.
    """
    forces = np.zeros(u.shape)
    for axis, weights in enumerate(edges):
        forces -= np.diff(weights * np.diff(u, axis=axis), axis=axis, prepend=0, append=0)
    return forces


def diagonal_of(edges: Edges) -> Field:
    """Return the diagonal of A at all nodes, which is the sum of each node's edges."""
    diagonal = np.zeros(Grid(len(edges[0]), len(edges)).shape)
    for axis, weights in enumerate(edges):
        diagonal[_along(axis, slice(-1))] += weights
        diagonal[_along(axis, slice(1, None))] += weights
    return diagonal


def matrix_from_edges(edges: Edges, boundary: Boundary) -> "csr_array":
    """Return A as a sparse matrix, whose rows are the unknown nodes in row-major order."""
    from scipy import sparse

    unknowns = boundary.unknowns(len(edges[0]))
    diagonal = diagonal_of(edges)[unknowns]
    bands = {0: diagonal.ravel()}
    for axis, nodes in enumerate(unknowns):
        if diagonal.shape[axis] > 1:
            between_unknowns = (
                *unknowns[:axis],
                slice(nodes.start, nodes.stop - 1),
                *unknowns[axis + 1 :],
            )
            band, distance = np.zeros(diagonal.shape), math.prod(diagonal.shape[axis + 1 :])
            band[_along(axis, slice(-1))] = -edges[axis][between_unknowns]
            bands[-distance] = bands[distance] = band.ravel()[:-distance]
    shape = (diagonal.size, diagonal.size)
    return sparse.diags_array([*bands.values()], offsets=[*bands], shape=shape).tocsr()


def _one_field(kappa: ArrayLike, least_nodes: int, dimension: int) -> Field:
    """Check that kappa is one field, of any sign, with at least `least_nodes` along a side."""
    field = as_fields(kappa, "kappa", dimension)
    if field.ndim != dimension or len(field) < least_nodes:
        size = " x ".join([str(least_nodes)] * dimension)
        raise UsageError(
            f"kappa must be one field of at least {size} nodes, not {field.shape}"
            + cube_hint(field.shape, dimension)
        )
    return field


def one_tensor(values: Any, name: str, dimension: int) -> Any:
    """Check that `values` are one nodal field, and return them as a PyTorch tensor."""
    field = sys.modules["torch"].as_tensor(values)
    if field.ndim != as_dimension(dimension) or len(set(field.shape)) != 1:
        raise UsageError(
            f"{name} must have shape {shape_text(dimension)}, not {tuple(field.shape)}"
            + cube_hint(field.shape, dimension)
        )
    return field


def stiffness_matrix(
    kappa: ArrayLike, boundary: Conditions = None, *, dimension: int = 2
) -> "csr_array":
    """Return the sparse stiffness matrix A, with a row for each node at which u is unknown.

    On the square, with f = 1 and u = 0 on the boundary, the solution satisfies
    `A @ u[1:-1, 1:-1].ravel() = 1 / n^2`. On the cube, the right-hand side is `1 / n^3`.

    Parameters
    ----------
    kappa
        The nodal values of the coefficient, of shape (n+1, n+1). They may have any sign, so that
        the terms of an affine coefficient can be assembled separately.
    boundary
        The boundary conditions, in the form that `bench_pde.solve` takes. By default, u = 0 on the
        whole boundary. The nodes of a no-flux boundary are unknowns too.
    dimension
        The number of axes of one field. With 3, the fields are on the unit cube, and each of their
        shapes has a third axis of n+1 nodes.
    """
    field = _one_field(kappa, 3, as_dimension(dimension))
    conditions = as_boundary(boundary, field.ndim, needs_value=False)
    return matrix_from_edges(edge_weights(field, len(field) - 1), conditions)


def energy_by_kappa(u: Any, v: Any) -> Any:
    """Return the derivative of v . A u with respect to each nodal value of kappa, on a square.

    u and v may be NumPy arrays or PyTorch tensors, and may hold several fields.
    """
    down = (u[..., 1:, :] - u[..., :-1, :]) * (v[..., 1:, :] - v[..., :-1, :])
    right = (u[..., 1:] - u[..., :-1]) * (v[..., 1:] - v[..., :-1])
    lower, upper = down[..., :-1] + right[..., 1:, :], down[..., 1:] + right[..., :-1, :]
    nodal, both = 0 * u * v, lower + upper
    nodal[..., :-1, :-1] += both
    nodal[..., 1:, 1:] += both
    nodal[..., 1:, :-1] += lower
    nodal[..., :-1, 1:] += upper
    return nodal / 6


def _energy_of_simplices(u: Any, kappa: Any) -> Any:
    """Return u . A u for one field of any dimension, which may be an array or a tensor."""
    total = 0.0
    for simplex in simplices(u.ndim):
        corners = [in_every_cell(corner) for corner in simplex.corners]
        squares: Any = sum((u[end] - u[start]) ** 2 for start, end in itertools.pairwise(corners))
        total = total + (squares * sum(kappa[corner] for corner in corners)).sum()
    return total * (len(u) - 1) ** (2 - u.ndim) / math.factorial(u.ndim + 1)


def energy(u: ArrayLike, kappa: ArrayLike, *, dimension: int = 2) -> float:
    """Return the integral of `kappa |grad u|^2`, which is `u . A u` over all nodes.

    If an argument is a PyTorch tensor that is being differentiated, the result is a tensor too.

    Parameters
    ----------
    u
        The nodal values of the field, of shape (n+1, n+1).
    kappa
        The nodal values of the coefficient, of the same shape.
    dimension
        The number of axes of one field. With 3, the fields are on the unit cube, and each of their
        shapes has a third axis of n+1 nodes.
    """
    dimension = as_dimension(dimension)
    if is_traced := is_differentiated(u) or is_differentiated(kappa):
        field, v = one_tensor(kappa, "kappa", dimension), one_tensor(u, "u", dimension)
    else:
        field, v = _one_field(kappa, 2, dimension), as_fields(u, "u", dimension)
    if v.shape != field.shape:
        raise UsageError(f"u has shape {tuple(v.shape)}, but kappa has {tuple(field.shape)}")
    if dimension == 3:
        return _energy_of_simplices(v, field)  # type: ignore[no-any-return]
    return (field * energy_by_kappa(v, v)).sum() if is_traced else square_edges.energy(v, field)
