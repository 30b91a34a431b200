"""Whether a stored field solves an equation."""

import numpy as np

from bench_pde.fem.boundary import ZERO, Boundary
from bench_pde.fem.grid import Field, offset_of, subsample
from bench_pde.fem.load import load_vector
from bench_pde.fem.operator import apply_edges, diagonal_of, edge_weights

# A stored solution is right to this share of its size, not counting its offset from zero.
STORED_ACCURACY = 1e-6
# With the offset, it is right to this many units in the last place of its type of number.
LAST_PLACES = 4


def _edges(kappa: Field, cells: int) -> tuple[Field, Field]:
    """On kappa's own grid numpy does it, since the first compiled kernel takes a second to load."""
    if cells < len(kappa) - 1:
        return edge_weights(kappa, cells)
    shared = kappa[:-1, :-1] + kappa[1:, 1:]
    lower, upper = (shared + kappa[1:, :-1]) / 6, (shared + kappa[:-1, 1:]) / 6
    right = np.pad(upper, ((0, 1), (0, 0))) + np.pad(lower, ((1, 0), (0, 0)))
    return right, np.pad(lower, ((0, 0), (0, 1))) + np.pad(upper, ((0, 0), (1, 0)))


def solves(
    u: Field,
    kappa: Field,
    source: float | Field = 1.0,
    boundary: Boundary = ZERO,
    obstacle: float | Field | None = None,
) -> bool:
    """Whether the residual is within what u's rounding explains. u may be on a coarser level.

    Each node's residual shows a local change of kappa. Their sum, weighted by u, shows a smooth
    one, which rounding hides at any single node.
    """
    if not np.isfinite(u).all():
        return False
    cells, size = len(u) - 1, float(np.abs(u).max())
    rounding = LAST_PLACES * float(np.finfo(u.dtype).eps) * size
    noise = max(STORED_ACCURACY * (size - abs(offset_of(u))), rounding)
    edges, free = _edges(kappa, cells), boundary.unknowns(cells)
    exact = boundary.impose(u.astype(np.float64))
    forces = load_vector(source, cells)
    residual = (forces - apply_edges(*edges, exact))[free]
    allowed = 2 * noise * diagonal_of(*edges)[free]
    middle, centred = boundary.centred()
    load = (forces - apply_edges(*edges, centred.values(cells)))[free]
    weights, excess = exact[free] - middle, np.abs(residual)
    if obstacle is not None:
        # On the obstacle, only a pull upwards counts. The sum is weighted by the height above it,
        # up to the range of u, so that no contact force and no distant obstacle enters the sum.
        height = (exact - subsample(np.broadcast_to(obstacle, kappa.shape), cells))[free]
        excess = np.where(height < -noise, np.inf, np.where(height > noise, excess, residual))
        gap = np.zeros(u.shape)
        gap[free] = weights = np.where(height > noise, np.minimum(height, np.ptp(exact)), 0)
        load = apply_edges(*edges, gap)[free]
    in_all = noise * (np.abs(load).sum() + allowed.sum())
    is_balanced = (excess <= allowed).all() and abs(np.vdot(weights, residual)) <= in_all
    return bool(is_balanced and np.abs(u - exact).max() <= noise)
