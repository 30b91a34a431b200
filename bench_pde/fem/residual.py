"""The test of whether a stored field solves an equation."""

import numpy as np

from bench_pde.fem.boundary import Boundary, as_boundary
from bench_pde.fem.grid import Field, Grid, offset_of
from bench_pde.fem.load import load_vector
from bench_pde.fem.operator import apply_edges, diagonal_of, edge_weights, edge_weights_in_numpy

# A stored solution is right to this share of its size, not counting its offset from zero.
STORED_ACCURACY = 1e-6
# With the offset, it is right to this many units in the last place of its type of number.
LAST_PLACES = 4


def solves(
    u: Field,
    kappa: Field,
    source: float | Field = 1.0,
    boundary: Boundary | None = None,
    obstacle: float | Field | None = None,
    dimension: int = 2,
) -> bool:
    """Return whether one field u solves the equation, up to the rounding of a stored solution.

    u may be on a coarser level than kappa. The residual at each node shows a local change of kappa.
    The sum of the residuals, weighted by u, shows a smooth change, which rounding hides at any
    single node.
    """
    if not np.isfinite(u).all():
        return False
    grid, size = Grid.of(u, dimension), float(np.abs(u).max())
    cells, boundary = grid.cells, as_boundary(boundary, grid.dimension, needs_value=False)
    rounding = LAST_PLACES * float(np.finfo(u.dtype).eps) * size
    noise = max(STORED_ACCURACY * (size - abs(offset_of(u))), rounding)
    edges = edge_weights(kappa, cells) if len(u) < len(kappa) else edge_weights_in_numpy(kappa)
    unknowns, imposed = boundary.unknowns(cells), boundary.impose(u.astype(np.float64))
    forces = load_vector(source, cells, grid.dimension)
    residual = (forces - apply_edges(edges, imposed))[unknowns]
    allowed = 2 * noise * diagonal_of(edges)[unknowns]
    middle, centred = boundary.centred()
    load = (forces - apply_edges(edges, centred.values(cells)))[unknowns]
    weights, excess = imposed[unknowns] - middle, np.abs(residual)
    if obstacle is not None:
        # On the obstacle, only a pull upwards counts. The sum is weighted by the height above it,
        # up to the range of u, so that no contact force and no distant obstacle enters the sum.
        height = (imposed - grid.subsample(np.broadcast_to(obstacle, kappa.shape)))[unknowns]
        excess = np.where(height < -noise, np.inf, np.where(height > noise, excess, residual))
        gap = np.zeros(u.shape)
        gap[unknowns] = weights = np.where(height > noise, np.minimum(height, np.ptp(imposed)), 0)
        load = apply_edges(edges, gap)[unknowns]
    allowed_sum = noise * (np.abs(load).sum() + allowed.sum())
    is_balanced = (excess <= allowed).all() and abs(np.vdot(weights, residual)) <= allowed_sum
    return bool(is_balanced and np.abs(u - imposed).max() <= noise)
