"""Trying a problem's own solver against its contract, on small grids."""

from collections.abc import Callable

import numpy as np

from bench_pde.data.cases import Case
from bench_pde.data.own_solver import OwnSolver, allowed_difference, size_of
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field, Grid, offset_of

SAMPLES = 4
# Solutions on two grids are related if they differ by at most this share, in the mean square.
RELATED = 0.2
# They are related too if halving the cells' width shrinks their difference by this factor.
CONVERGING = 0.7
MOST_DOUBLINGS = 3


def _require_varying(solver: OwnSolver) -> None:
    """Solve a few samples, and raise UsageError if one fails or if all have the same solution."""
    u = np.array([solver.trial_solution(index, solver.small_cells) for index in range(SAMPLES)])
    if not np.ptp(u, axis=0).any():
        raise UsageError(
            f"solve returns the same u for the first {SAMPLES} samples. The solution must depend "
            "on y."
        )


def _require_repeatable(case: Case, solver: OwnSolver) -> None:
    """Raise UsageError if a later call, or a new process, gives another u for the same y."""
    cells, y = solver.small_cells, case.sample("train", 0)
    first = solver.trial_solution(0, cells)
    for when in ("on a second call", "in a new process"):
        again = solver if when == "on a second call" else case.reloaded().require_pde()
        difference = np.abs(again.solve(y, cells) - first).max()
        if difference > allowed_difference(first):
            raise UsageError(
                f"for the same y, solve returns other values {when}. They differ by "
                f"{difference / (size_of(first) or 1):.1e} of the size of u. All randomness must "
                "come from y, a call must not depend on earlier calls, and an iterative method "
                "with a random start needs a tighter tolerance."
            )


def _relative_difference(coarse: Field, fine: Field) -> float:
    """Return the difference of two fields at their common nodes, as a share of the larger one."""
    common = Grid.of(coarse, coarse.ndim).subsample(fine)
    offset = offset_of(common)
    size = max(np.linalg.norm(coarse - offset), np.linalg.norm(common - offset))
    return float(np.linalg.norm(coarse - common) / size) if size else 0.0


def _grid_difference(solver: OwnSolver, cells: int) -> float:
    """Return how far the solutions on `cells` cells are from those on twice as many.

    The difference between two samples is compared too, since their common part may hide it.
    """
    coarse, fine = ([solver.trial_solution(k, n) for k in range(2)] for n in (cells, 2 * cells))
    variation = _relative_difference(coarse[0] - coarse[1], fine[0] - fine[1])
    return max(_relative_difference(coarse[0], fine[0]), variation)


def _require_related_grids(solver: OwnSolver) -> None:
    """Raise UsageError unless the solutions on ever finer grids are close or come closer."""
    previous = 0.0
    for doublings in range(MOST_DOUBLINGS):
        cells = solver.small_cells << doublings
        difference = _grid_difference(solver, cells)
        if difference <= max(RELATED, CONVERGING * previous):
            return
        previous = difference
    raise UsageError(
        f"the solutions on {cells} and {2 * cells} cells differ by {difference:.0%}, and do not "
        "converge as the grid is refined. solve must approximate the same function on every grid, "
        "with node i at x = i / cells. Look for a missing factor of the cell width, or for "
        "randomness that depends on the grid."
    )


def solver_tests(case: Case, solver: OwnSolver) -> dict[str, Callable[[], object]]:
    """Return the tests of a problem's own solver, each under the words that `check` prints."""
    return {
        "has a solver that gives a finite u of the right shape": lambda: _require_varying(solver),
        "gives the same solution twice": lambda: _require_repeatable(case, solver),
        "gives related solutions on two grids": lambda: _require_related_grids(solver),
    }
