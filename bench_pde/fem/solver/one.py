"""Solving for one field: the checks of its arguments, and the choice of the method."""

from dataclasses import dataclass
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import positive, whole
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Conditions, as_boundary
from bench_pde.fem.equation import NO_OBSTACLE_ON_CUBES
from bench_pde.fem.grid import Field, as_dimension, as_fields, halvings
from bench_pde.fem.load import SourceTerm, as_term
from bench_pde.fem.operator import as_coefficient, require_within_limit
from bench_pde.fem.solver.multigrid import Solution, solve_linear
from bench_pde.fem.solver.system import CheckedEquation, require_memory_for_cube


@dataclass(frozen=True)
class SolveReport:
    """What a solve took, as `solve` returns it with `return_report=True`."""

    iterations: int
    """The number of iterations of conjugate gradients, each with one multigrid cycle.

    With an obstacle, only the iterations on the finest grid count.
    """
    residual: float
    """The Euclidean norm of the final residual, relative to that of the load vector.

    It is computed anew from the returned u. Even the exact solution has a small residual once it is
    rounded to float64, and that amount is not counted. The solver stops by a cheaper estimate, so
    this figure can be up to about 1.5 times the tolerance.
    """


def _as_guess(start: ArrayLike, cells: int, dimension: int) -> Field:
    """Check that `start` is one finite field on the grid of `cells` or on a coarser level."""
    guess = as_fields(start, "start", dimension)
    ratio, remainder = divmod(cells, guess.shape[-1] - 1)
    if guess.ndim != dimension or remainder or ratio.bit_count() != 1:
        raise UsageError(
            f"start has shape {guess.shape}, but it must be one field with the solution's {cells} "
            "cells, or with that number divided by a power of two"
        )
    if not np.isfinite(guess).all():
        raise UsageError("start must be finite, but it holds NaN or infinity")
    return guess


def require_solvable_cube(shape: tuple[int, ...], cells: int | None, obstacle: object) -> None:
    """Raise UsageError for a cube that has an obstacle or is too large, before anything is copied.

    `shape` is that of kappa, and `cells` the coarser level on which to solve, if there is one.
    """
    if obstacle is not None:
        raise UsageError(NO_OBSTACLE_ON_CUBES)
    require_within_limit(shape, 3)
    kappa_cells = min(shape, default=1) - 1
    require_memory_for_cube(kappa_cells, min(cells or kappa_cells, kappa_cells))


def solve_with_report(
    kappa: ArrayLike,
    tolerance: float = 1e-10,
    *,
    source: SourceTerm = 1.0,
    boundary: Conditions = None,
    obstacle: SourceTerm | None = None,
    cells: int | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | None = None,
    stop_after: int | None = None,
    dimension: int = 2,
    measures_residual: bool = False,
) -> Solution:
    """Solve as `solve` does, and return u together with the iterations and the final residual.

    With `stop_after`, the solve ends after that many iterations, whatever they have reached.
    Without `measures_residual`, the residual may be the iteration's own estimate.
    """
    dimension, cells = as_dimension(dimension), None if cells is None else whole(cells, "cells")
    if dimension == 3:
        require_solvable_cube(getattr(kappa, "shape", ()), cells, obstacle)
    field, low, high = as_coefficient(kappa, dimension)
    tolerance, fine = positive(tolerance, "tolerance"), len(field) - 1
    cells = cells or fine
    limit = stop_after if max_iterations is None else whole(max_iterations, "max_iterations", 0)
    halvings(fine, cells)
    guess = None if start is None else _as_guess(start, cells, dimension)
    conditions = as_boundary(boundary, dimension).on(fine)
    equation = CheckedEquation(
        field, low, high, cells, as_term(source, fine, "source", dimension), conditions
    )
    if obstacle is not None:
        from bench_pde.fem.solver.obstacle import require_below_the_sides, solve_above

        heights = as_term(obstacle, fine, "obstacle")
        require_below_the_sides(heights, conditions, fine)
    if not conditions.has_unknowns(cells):
        return Solution(conditions.values(cells), 0, 0.0)
    if obstacle is None:
        return solve_linear(
            equation,
            tolerance,
            limit,
            guess,
            stops_at_limit=bool(stop_after),
            measures_residual=measures_residual,
        )
    return solve_above(equation, heights, tolerance, limit, guess, stops_at_limit=bool(stop_after))


@overload
def solve(
    kappa: ArrayLike,
    tolerance: float = ...,
    *,
    source: SourceTerm = ...,
    boundary: Conditions = ...,
    obstacle: SourceTerm | None = ...,
    cells: int | None = ...,
    max_iterations: int | None = ...,
    start: ArrayLike | None = ...,
    dimension: int = ...,
    return_report: Literal[False] = ...,
) -> Field: ...


@overload
def solve(
    kappa: ArrayLike,
    tolerance: float = ...,
    *,
    source: SourceTerm = ...,
    boundary: Conditions = ...,
    obstacle: SourceTerm | None = ...,
    cells: int | None = ...,
    max_iterations: int | None = ...,
    start: ArrayLike | None = ...,
    dimension: int = ...,
    return_report: Literal[True],
) -> tuple[Field, SolveReport]: ...


def solve(
    kappa: ArrayLike,
    tolerance: float = 1e-10,
    *,
    source: SourceTerm = 1.0,
    boundary: Conditions = None,
    obstacle: SourceTerm | None = None,
    cells: int | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | None = None,
    dimension: int = 2,
    return_report: bool = False,
) -> Field | tuple[Field, SolveReport]:
    """Solve `-div(kappa grad u) = source` on the unit square or cube, and return u at the nodes.

    The function raises ConvergenceError if it does not reach the tolerance.

    Parameters
    ----------
    kappa
        The positive nodal values of the coefficient, of shape (n+1, n+1).
    tolerance
        The bound on the Euclidean norm of the residual, relative to that of the load vector. The
        solver tightens it if kappa has a high contrast and the boundary values are not all equal.
    source
        The source f, as a number, as nodal values, or as a function that takes the number of cells
        and returns nodal values.
    boundary
        The boundary conditions, as a dictionary with the keys "left" (x1 = 0), "right", "bottom"
        (x2 = 0) and "top". Each entry is a value of u, the n+1 values of u along that side, or
        "no-flux". A side that is not named has u = 0. A cube also has the faces "front" (x3 = 0)
        and "back". The values on a face have the shape (n+1, n+1), with the other axes in order.
    obstacle
        A lower bound on u, in the same form as `source`. The solution is nowhere below the
        obstacle, and solves the equation where it is above it. Use minus infinity where there is no
        obstacle. Obstacles are not supported on a cube.
    cells
        The number of cells of a coarser level. If it is given, the result is the Galerkin solution
        on that level.
    max_iterations
        The largest number of iterations. By default, the solver switches to algebraic multigrid if
        its own cycle does not converge on a square, and gives up after 3,000 iterations on a cube.
    start
        A first guess for u, on the grid of the solution or on a coarser level. Its values on the
        Dirichlet boundaries are replaced. The guess changes the number of iterations, but not the
        tolerance that the result meets.
    dimension
        The number of axes of one field. With 3, the fields are on the unit cube, and each of their
        shapes has a third axis of n+1 nodes.
    return_report
        If this is true, the result is a pair of u and a `SolveReport`, which holds the number of
        iterations and the final residual.
    """
    solution = solve_with_report(
        kappa,
        tolerance,
        source=source,
        boundary=boundary,
        obstacle=obstacle,
        cells=cells,
        max_iterations=max_iterations,
        start=start,
        dimension=dimension,
        measures_residual=return_report,
    )
    if return_report:
        return solution.u, SolveReport(solution.iterations, float(solution.residual))
    return solution.u
