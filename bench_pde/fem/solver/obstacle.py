"""The solution above an obstacle: nested grids, and on each a truncated Newton method.

A step takes projected sweeps, holds the nodes that press on the obstacle, and has the multigrid
iteration correct the others. After the sweeps, u is nowhere below the obstacle, and no held node is
pulled upwards. So the three conditions hold once the residual at the other nodes is small.

The tolerance is relative to the load. A load that only presses nodes onto the obstacle does not
change u, however large it is. If such a load dominates, the iteration goes on with a tolerance
that is relative to the rest of the load.

There is no last resort. A wall that is too thin for the coarser grids gives a poor start.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.fem.boundary import LINES, SIDES, Boundary
from bench_pde.fem.grid import Field, halvings, subsample
from bench_pde.fem.load import Load
from bench_pde.fem.prolongation import prolong
from bench_pde.fem.solver import conjugate_gradients as cg, lattices
from bench_pde.fem.solver.multigrid import NO_LEVEL, PATIENCE, Posed, Solution, System
from bench_pde.fem.solver.projection import project

# A grid of up to so many cells starts from no coarser one.
COARSEST_CELLS = 40
# A grid that only gives a start is solved to this tolerance.
START_TOLERANCE = 1e-2
# Half sweeps on the start, and after each correction.
FIRST_STEPS, LATER_STEPS = 8, 2
# While the contact set changes, a correction stops at this share of its residual.
REDUCTION = 0.03
# The load may be this many times the part of it that moves u, before the tolerance is tightened.
LOAD_MARGIN = 16
# Only if the contact forces are at least this share of the load can that be the case.
PRESSING_SHARE = 0.9
# A caller's guess is given up after this many iterations, and the nested grids provide the start.
GUESS_PATIENCE = 20


def require_below_the_sides(obstacle: float | Field, sides: Boundary, cells: int) -> None:
    psi, highest = np.broadcast_to(obstacle, (cells + 1,) * 2), abs(np.max(obstacle))
    for name, at, line in zip(SIDES, LINES, sides.lines(cells), strict=True):
        if line is None:
            continue
        # Two formulas for one value may differ in their last digits.
        rounding = 1e-12 * max(highest, np.abs(line).max())
        if (excess := (psi[at] - line).max()) > rounding:
            raise UsageError(
                f"the obstacle lies {excess:.3g} above u's value on the {name} side, so no "
                "solution exists. Lower the obstacle, or raise the boundary value."
            )


def _resampled(field: float | Field, cells: int) -> float | Field:
    """Onto a grid of about half or twice the cells."""
    if not isinstance(field, np.ndarray):
        return field
    if (own := len(field) - 1) % cells == 0 and (own // cells).bit_count() == 1:
        return np.ascontiguousarray(subsample(field, cells))
    if cells == 2 * own:
        return prolong(field)
    from scipy.ndimage import zoom

    zoomed = zoom(field, (cells + 1) / (own + 1), order=1, mode="nearest")
    # Beside a node without an obstacle, the interpolation gives NaN.
    return np.asarray(np.where(np.isnan(zoomed), -np.inf, zoomed))


def _start(posed: Posed, obstacle: float | Field, guess: Field | None) -> Field:
    """The solution on half the cells. Where that touches its obstacle, this touches its own."""
    cells, half = posed.cells, posed.cells // 2
    assert not isinstance(posed.source, Load)
    kappa, source, below = (_resampled(x, half) for x in (posed.kappa, posed.source, obstacle))
    sides = posed.sides
    if any(sides.sides):
        sides = sides.taken_from(np.asarray(_resampled(sides.values(cells), half)))
    coarse = Posed(np.asarray(kappa), posed.low, posed.high, half, source, sides)
    u = _solve(coarse, below, START_TOLERANCE, PATIENCE, guess, is_enough=True).u
    start = np.asarray(_resampled(u, cells))
    if isinstance(obstacle, np.ndarray):
        # A hole in the obstacle, between two coarse nodes that touch, would be a very poor start.
        is_near = obstacle >= 2 * u.min() - u.max()
        np.copyto(start, obstacle, where=is_near & (_resampled(u - below, cells) == 0))
    return start


def _moving_load(system: System, u: Field, obstacle: float | Field) -> float:
    """Return the norm of the load that moves u, in the units of u.

    That is the load at the nodes above the obstacle. Where the obstacle alone shapes u, a smooth
    load that would move u as far stands in for it.
    """
    posed = system.posed
    is_above = (u > obstacle)[posed.sides.unknowns(posed.cells)]
    load = system.load[1:-1, 1:-1][is_above] / system.kappa_unit
    smooth = posed.low / system.kappa_unit * np.ptp(u) / posed.cells
    return float(max(np.linalg.norm(load), smooth))


def _solve(
    posed: Posed,
    obstacle: float | Field,
    tolerance: float,
    limit: int,
    guess: Field | None,
    *,
    is_enough: bool,
) -> Solution:
    """Solve on one of the nested grids, from a guess on it or from the solution on the next one."""
    cells, wasted = posed.cells, 0
    solve_from = partial(_solve_from, posed, obstacle, tolerance)
    if guess is not None and (len(guess) == cells + 1 or cells <= COARSEST_CELLS):
        guess = prolong(guess, halvings(cells, len(guess) - 1))
        if limit <= GUESS_PATIENCE:
            return solve_from(guess, limit, is_enough=is_enough, is_guess=True)
        # From a guess with a wrong contact set, each step frees only a row of nodes or two.
        with suppress(ConvergenceError):
            return solve_from(guess, GUESS_PATIENCE, is_enough=False, is_guess=True)
        guess, wasted = None, GUESS_PATIENCE
    start = _start(posed, obstacle, guess) if cells > COARSEST_CELLS else 0.0
    solution = solve_from(start, limit - wasted, is_enough=is_enough, is_guess=False)
    return replace(solution, iterations=solution.iterations + wasted)


def _solve_from(
    posed: Posed,
    obstacle: float | Field,
    tolerance: float,
    start: float | Field,
    limit: int,
    *,
    is_enough: bool,
    is_guess: bool,
) -> Solution:
    """Iterate from `start`, until the residual is small against the load that moves u."""
    load_size, iterations = None, 0
    while True:
        remaining = limit - iterations
        solution, load_size = _newton(
            posed,
            obstacle,
            start,
            load_size,
            tolerance,
            remaining,
            is_enough=is_enough,
            is_guess=is_guess,
        )
        start, iterations = solution.u, iterations + solution.iterations
        if not load_size:
            return replace(solution, iterations=iterations)


def _newton(
    posed: Posed,
    obstacle: float | Field,
    start: float | Field,
    load_size: float | None,
    tolerance: float,
    limit: int,
    *,
    is_enough: bool,
    is_guess: bool,
) -> tuple[Solution, float | None]:
    """Iterate from `start` to a tolerance relative to `load_size`, or else to the whole load.

    Returns the solution, and the size of the load that moves u if that is far smaller.
    """
    cells, system = posed.cells, System(posed)
    space, middle, load = system.space, system.middle, system.load
    # A power of two, so that a node on the obstacle has exactly its value.
    largest_load = load_size or system.load_unit / system.kappa_unit
    unit = 2.0 ** math.frexp(max(largest_load, (np.max(obstacle) - middle) / cells, 1e-150))[1]
    system.put(space.exact, cg.FORCE, load, 1 / (unit * system.kappa_unit))
    system.put(space.work, lattices.INSIDE, system.rimmed(1.0), 1.0)
    centred_obstacle = obstacle - middle if middle else obstacle
    if is_guess:
        centred_start: float | Field = system.clipped(np.asarray(start), unit)
    else:
        centred_start = start - middle if middle else start
    for quantity, field in ((cg.OBSTACLE, centred_obstacle), (cg.SOLUTION, centred_start)):
        system.put(space.exact, quantity, system.rimmed(field), 1 / unit)
    size = load_size / unit if load_size else system.load_norm(unit * system.kappa_unit)
    iterations, is_met = 0, False
    while True:
        steps = LATER_STEPS if iterations else FIRST_STEPS
        norm, beyond, pressing, changes = project(space.exact, space.work, space.finest, steps)
        # Contact forces where kappa is large must not hide a residual where it is small.
        scale = size if load_size else max(size, pressing * posed.low / posed.high)
        goal = tolerance * scale * system.tightening
        # Where rounding hides the residual, only the iteration's own tells that it is small.
        may_stop = iterations > 0 or is_guess
        is_solved = not norm or (may_stop and (beyond / 2 if is_met else norm) <= goal)
        if is_solved or not (iterations < limit and math.isfinite(norm)):
            break
        if changes or not iterations:
            system.set_up(holds=True)
        share = goal / norm if iterations and not changes else max(goal / norm, REDUCTION)
        negligible = 0.0
        if is_guess and not iterations and beyond / 2 <= goal:
            negligible = system.negligible_step(np.asarray(start), unit, tolerance)
        norms = system.iterate(NO_LEVEL, norm, share, limit - iterations, negligible)
        iterations, is_met = iterations + len(norms) - 1, norms[-1] * norm <= goal
    if not (is_solved or (is_enough and math.isfinite(norm))):
        raise ConvergenceError(posed.failure(norm / scale, iterations, tolerance))
    u = system.solution(unit)
    if middle:
        np.copyto(u, obstacle, where=u <= np.maximum(obstacle, obstacle - middle + middle))
    solution = Solution(posed.sides.impose(u) if middle else u, iterations, beyond / (scale or 1))
    # A load of one row is the same at all nodes, so no part of it can outweigh the rest.
    if is_solved and len(load) > 1 and pressing > PRESSING_SHARE * size:
        moving = _moving_load(system, solution.u, obstacle)
        if LOAD_MARGIN * moving < size * unit:
            return solution, moving
    return solution, None


def solve_above(
    posed: Posed,
    obstacle: float | Field,
    tolerance: float,
    limit: int | None,
    guess: Field | None,
    *,
    is_enough: bool,
) -> Solution:
    """On a coarser level than kappa's, the obstacle counts at that level's nodes.

    With `is_enough`, so are `limit` iterations, of which the first is the sweeps on the start.
    """
    # A poor start frees only a row of nodes or two in each step.
    limit = 10 * (PATIENCE + posed.cells) if limit is None else limit - is_enough
    psi = _resampled(obstacle, posed.cells)
    return _solve(posed, psi, tolerance, limit, guess, is_enough=is_enough)
