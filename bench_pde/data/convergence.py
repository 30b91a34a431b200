"""Testing whether a problem's own solver still converges on the grids that are really used.

The checks at load time use only small grids. An iterative solver with a fixed number of steps
passes those, and yet is far from the solution on a finer grid.
"""

import functools
from itertools import pairwise

import numpy as np

from bench_pde.data.cases import Case
from bench_pde.data.own_solver import OwnSolver
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field, offset_of
from bench_pde.limits import max_cells

COARSEST_CELLS = 8
# A difference between two grids of at most this share of u is always accepted.
NEGLIGIBLE = 1e-3
# A difference has grown if it exceeds the smallest one between coarser grids by this factor.
GROWN = 1.5
# A difference is falling if it is at most this share of the one before it.
FALLING = 0.9


def _interpolated(u: Field, nodes: int) -> Field:
    """Interpolate a field linearly along each axis, onto a grid with `nodes` nodes a side."""
    interpolate = functools.partial(np.interp, np.linspace(0, 1, nodes), np.linspace(0, 1, len(u)))
    for axis in range(u.ndim):
        u = np.apply_along_axis(interpolate, axis, u)
    return u


def _difference(solver: OwnSolver, coarse_cells: int, fine_cells: int) -> float:
    """Return the relative L2 difference between the first sample's solutions on two grids.

    The points between the coarse nodes count too. At the nodes alone, the error of a sound method
    grows until the grid resolves a boundary layer.
    """
    fine = solver.trial_solution(0, fine_cells)
    coarse = _interpolated(solver.trial_solution(0, coarse_cells), len(fine))
    size = max(np.linalg.norm(u - offset_of(fine)) for u in (coarse, fine))
    # Two zero fields show no convergence, as a solver may have stopped at its first guess twice.
    return float(np.linalg.norm(coarse - fine) / size) if size else 1.0


def _is_growing(differences: list[float]) -> bool:
    """Return whether the last of the differences between successive grids has grown."""
    *earlier, last = differences
    return last > max(NEGLIGIBLE, GROWN * min(earlier), FALLING * earlier[-1])


@functools.lru_cache(maxsize=64)
def require_converging(case: Case, cells: int) -> None:
    """Raise UsageError if an own solver's solutions move apart as the grid is refined to `cells`.

    One sample is solved on that grid, and on each coarser grid that halving it gives.
    """
    if not (solver := case.own_solver):
        return
    halved = (cells >> halvings for halvings in reversed(range(cells.bit_length())))
    grids = [grid for grid in halved if grid >= COARSEST_CELLS and solver.has_grid(grid)]
    if len(grids) < 3:
        return
    differences = [_difference(solver, *pair) for pair in pairwise(grids)]
    if not _is_growing(differences):
        return
    # The difference also grows once when a grid first resolves a small feature. It then falls.
    finer = 2 * grids[-1]
    if finer <= max_cells(case.dimension) and solver.has_grid(finer):
        differences.append(_difference(solver, grids[-1], finer))
        grids.append(finer)
        if not _is_growing(differences):
            return
    steps = ", ".join(
        f"{difference:.2%} from {coarse} to {fine} cells"
        for difference, (coarse, fine) in zip(differences, pairwise(grids), strict=True)
    )
    raise UsageError(
        f"solve of {case.name} does not converge on the grid of {cells} cells. The difference "
        f"between successive grids must shrink, but u of train sample 0 changes by {steps}. If the "
        "solver iterates, let it run until its error is small on every grid, and not for a fixed "
        "number of steps. If the problem has features that these grids miss, use finer grids."
    )
