"""The solution above an obstacle on a square: nested grids, and a truncated Newton method on each.

A Newton step takes projected sweeps, holds the nodes that press on the obstacle, and lets the
multigrid iteration correct the other nodes. After the sweeps, u is nowhere below the obstacle, and
no held node is pulled upwards. So u is the solution once the residual at the other nodes is small.

The tolerance is relative to the load. A load that only presses nodes onto the obstacle does not
change u, however large it is. If such a load dominates, the iteration goes on with a tolerance
that is relative to the rest of the load.

There is no fallback if this method fails. A barrier in kappa that is too thin for the coarser
grids gives a poor start.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.fem.boundary import SIDES, Boundary, side_indices
from bench_pde.fem.grid import Field, Grid
from bench_pde.fem.load import Load
from bench_pde.fem.solver.multigrid import Solution
from bench_pde.fem.solver.square.workspace import SquareWorkspace
from bench_pde.fem.solver.system import CheckedEquation, System

# A grid with at most this many cells starts from zero, and not from a coarser grid.
COARSEST_CELLS = 40
# A grid that only provides a start is solved to this tolerance.
START_TOLERANCE = 1e-2
# These are the numbers of half sweeps on the start, and after each correction.
FIRST_STEPS, LATER_STEPS = 8, 2
# While the contact set changes, a correction stops at this share of its residual.
REDUCTION = 0.03
# The load may be this many times the part of it that moves u, before the tolerance is tightened.
LOAD_MARGIN = 16
# The load can be that large only if the contact forces are at least this share of it.
PRESSING_SHARE = 0.9
# A caller's guess is given up after this many iterations, and the nested grids provide the start.
GUESS_PATIENCE = 20


@dataclass(frozen=True)
class _Effort:
    """When the iteration on one grid stops."""

    tolerance: float
    limit: int
    """The largest number of iterations."""
    stops_at_limit: bool
    """Whether what `limit` iterations reach is accepted, rather than raising ConvergenceError."""


def require_below_the_sides(obstacle: float | Field, boundary: Boundary, cells: int) -> None:
    """Raise UsageError if the obstacle lies above the Dirichlet values of a side."""
    heights, highest = np.broadcast_to(obstacle, Grid(cells).shape), abs(np.max(obstacle))
    for name, at, values in zip(SIDES, side_indices(2), boundary.side_values(cells), strict=True):
        if values is None:
            continue
        # Two formulas for one value may differ in their last digits.
        rounding = 1e-12 * max(highest, np.abs(values).max())
        if (excess := (heights[at] - values).max()) > rounding:
            raise UsageError(
                f"the obstacle lies {excess:.3g} above u's value on the {name} side, so no "
                "solution exists. Lower the obstacle, or raise the boundary value."
            )


def _resampled(field: float | Field, cells: int) -> float | Field:
    """Return a field on a coarser level or on about half or twice its cells. A number is kept."""
    if not isinstance(field, np.ndarray):
        return field
    own_cells = len(field) - 1
    if own_cells % cells == 0 and (own_cells // cells).bit_count() == 1:
        return np.ascontiguousarray(Grid(cells).subsample(field))
    if cells == 2 * own_cells:
        return Grid(cells).prolong(field)
    from scipy.ndimage import zoom

    zoomed = zoom(field, (cells + 1) / (own_cells + 1), order=1, mode="nearest")
    # Beside a node without an obstacle, the interpolation gives NaN.
    return np.asarray(np.where(np.isnan(zoomed), -np.inf, zoomed))


def _start_from_coarser_grid(
    equation: CheckedEquation, obstacle: float | Field, guess: Field | None
) -> Field:
    """Solve roughly on half the cells, and return that solution interpolated onto this grid.

    Where the coarse solution touches its obstacle, the result touches this grid's obstacle.
    """
    cells, half, boundary = equation.cells, equation.cells // 2, equation.boundary
    assert not isinstance(equation.source, Load)
    kappa, source = _resampled(equation.kappa, half), _resampled(equation.source, half)
    coarse_obstacle = _resampled(obstacle, half)
    if any(boundary.sides):
        boundary = boundary.taken_from(np.asarray(_resampled(boundary.values(cells), half)))
    coarse = CheckedEquation(np.asarray(kappa), equation.low, equation.high, half, source, boundary)
    effort = _Effort(START_TOLERANCE, SquareWorkspace.patience, stops_at_limit=True)
    u = _solve_on_grid(coarse, coarse_obstacle, effort, guess).u
    start = np.asarray(_resampled(u, cells))
    if isinstance(obstacle, np.ndarray):
        # A hole in the obstacle, between two coarse nodes that touch, would be a very poor start.
        is_near = obstacle >= 2 * u.min() - u.max()
        np.copyto(start, obstacle, where=is_near & (_resampled(u - coarse_obstacle, cells) == 0))
    return start


def _moving_load(system: System, u: Field, obstacle: float | Field) -> float:
    """Return the norm of the load that moves u, in the units of u.

    That is the load at the nodes above the obstacle. Where the obstacle alone shapes u, a smooth
    load that would move u as far stands in for it.
    """
    equation = system.equation
    is_above = (u > obstacle)[equation.boundary.unknowns(equation.cells)]
    load = system.load[1:-1, 1:-1][is_above] / system.kappa_unit
    smooth = equation.low / system.kappa_unit * np.ptp(u) / equation.cells
    return float(max(np.linalg.norm(load), smooth))


def _solve_on_grid(
    equation: CheckedEquation, obstacle: float | Field, effort: _Effort, guess: Field | None
) -> Solution:
    """Solve on one of the nested grids, from a guess on it or from the next coarser grid."""
    cells, wasted = equation.cells, 0
    if guess is not None and (len(guess) == cells + 1 or cells <= COARSEST_CELLS):
        guess = equation.grid.prolong(guess)
        if effort.limit <= GUESS_PATIENCE:
            return _solve_from(equation, obstacle, effort, guess, is_guess=True)
        # From a guess with a wrong contact set, each step frees only a row of nodes or two.
        with suppress(ConvergenceError):
            trial = _Effort(effort.tolerance, GUESS_PATIENCE, stops_at_limit=False)
            return _solve_from(equation, obstacle, trial, guess, is_guess=True)
        guess, wasted = None, GUESS_PATIENCE
        effort = replace(effort, limit=effort.limit - wasted)
    start = _start_from_coarser_grid(equation, obstacle, guess) if cells > COARSEST_CELLS else 0.0
    solution = _solve_from(equation, obstacle, effort, start, is_guess=False)
    return Solution(solution.u, solution.iterations + wasted, solution.residual)


def _solve_from(
    equation: CheckedEquation,
    obstacle: float | Field,
    effort: _Effort,
    start: float | Field,
    *,
    is_guess: bool,
) -> Solution:
    """Iterate from `start`, until the residual is small against the load that moves u.

    `is_guess` says that the start is a caller's, which may be absurd or already the solution.
    """
    load_size, iterations = None, 0
    while True:
        solution, load_size = _newton(
            equation, obstacle, effort, start, load_size, is_guess=is_guess
        )
        start, iterations = solution.u, iterations + solution.iterations
        if not load_size:
            return Solution(solution.u, iterations, solution.residual)
        effort = replace(effort, limit=effort.limit - solution.iterations)


def _newton(
    equation: CheckedEquation,
    obstacle: float | Field,
    effort: _Effort,
    start: float | Field,
    load_size: float | None,
    *,
    is_guess: bool,
) -> tuple[Solution, float | None]:
    """Take Newton steps from `start`, to a tolerance relative to `load_size` or to the whole load.

    Returns the solution. If the load that moves u is far smaller than that, its size is returned
    with the solution, and otherwise None.
    """
    system, tolerance = System(equation), effort.tolerance
    space, middle, load = system.space, system.middle, system.load
    assert isinstance(space, SquareWorkspace)
    largest_load = load_size or system.largest_load / system.kappa_unit
    obstacle_slope = (np.max(obstacle) - middle) / equation.cells
    # The unit is a power of two, so that a node on the obstacle has exactly the obstacle's value.
    unit = 2.0 ** math.frexp(max(largest_load, obstacle_slope, 1e-150))[1]
    centred_obstacle = system.rimmed(obstacle - middle if middle else obstacle)
    space.put_obstacle(centred_obstacle, 1 / unit, load, 1 / (unit * system.kappa_unit))
    if is_guess:
        centred_start: float | Field = system.clipped(np.asarray(start), unit)
    else:
        centred_start = start - middle if middle else start
    space.put_solution(system.rimmed(centred_start), 1 / unit)
    size = load_size / unit if load_size else system.load_norm(unit * system.kappa_unit)
    iterations, has_converged = 0, False
    while True:
        steps = LATER_STEPS if iterations else FIRST_STEPS
        norm, beyond_rounding, pressing, changes = space.project(steps)
        # Contact forces where kappa is large must not hide a residual where it is small.
        scale = size if load_size else max(size, pressing * equation.low / equation.high)
        goal = tolerance * scale * system.tightening
        # Rounding may keep the residual above the goal. It is discounted only after a correction
        # whose own residual has converged.
        is_small = (beyond_rounding / 2 if has_converged else norm) <= goal
        is_solved = not norm or (is_small and (iterations > 0 or is_guess))
        if is_solved or not (iterations < effort.limit and math.isfinite(norm)):
            break
        if changes or not iterations:
            space.set_up(holds=True)
        share = goal / norm if iterations and not changes else max(goal / norm, REDUCTION)
        negligible = 0.0
        if is_guess and not iterations and beyond_rounding / 2 <= goal:
            negligible = system.negligible_step(np.asarray(start), unit, tolerance)
        norms = system.iterate(norm, share, effort.limit - iterations, negligible)
        iterations, has_converged = iterations + len(norms) - 1, norms[-1] * norm <= goal
    if not (is_solved or (effort.stops_at_limit and math.isfinite(norm))):
        raise ConvergenceError(equation.failure(norm / scale, iterations, tolerance))
    u = system.finish(unit)
    if middle:
        # Adding the middle again has rounded the nodes that lie on the obstacle.
        np.copyto(u, obstacle, where=u <= np.maximum(obstacle, obstacle - middle + middle))
        equation.boundary.impose(u)
    solution = Solution(u, iterations, beyond_rounding / (scale or 1))
    # A load of one row is the same at all nodes, so no part of it can outweigh the rest.
    if is_solved and len(load) > 1 and pressing > PRESSING_SHARE * size:
        moving = _moving_load(system, u, obstacle)
        if LOAD_MARGIN * moving < size * unit:
            return solution, moving
    return solution, None


def solve_above(
    equation: CheckedEquation,
    obstacle: float | Field,
    tolerance: float,
    limit: int | None,
    guess: Field | None,
    *,
    stops_at_limit: bool,
) -> Solution:
    """Solve an equation above an obstacle in at most `limit` iterations, or raise ConvergenceError.

    On a coarser level than kappa's, the obstacle counts at that level's nodes. With
    `stops_at_limit`, whatever `limit` iterations reach is returned, and the sweeps on the start
    count as the first of them.
    """
    if limit is None:
        # A poor start frees only a row of nodes or two in each step.
        limit = 10 * (SquareWorkspace.patience + equation.cells)
    elif stops_at_limit:
        limit -= 1
    effort = _Effort(tolerance, limit, stops_at_limit)
    return _solve_on_grid(equation, _resampled(obstacle, equation.cells), effort, guess)
