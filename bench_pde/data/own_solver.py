"""A problem's own method `solve` as a `Pde`, which assumes nothing about the equation."""

import functools
import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from bench_pde.data.formulas import Formulas
from bench_pde.data.solver_processes import call_helper, close_idle_helpers
from bench_pde.errors import Crashed, UsageError
from bench_pde.fem.boundary import CUBE_SIDES, UNKNOWNS, Boundary, side_indices
from bench_pde.fem.grid import Field, Grid, level_cells, offset_of
from bench_pde.fem.inputs import Inputs
from bench_pde.fem.pde import FULL_SOLVE, TOLERANCE, Pde, Setting, Settings
from bench_pde.system.answering import is_answering
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.threads import map_in_threads
from bench_pde.system.timing import timed

# Two solutions count as the same if they differ by at most this share of the size of u.
SAME = 1e-6
# A stored solution may also differ by this many units in the last place of its type of number.
LAST_PLACES = 4
# A relative change of y that is too small to change any error.
LAST_DIGITS = 1e-13
# For an estimate of its time, the solver is tried on finer grids while it takes less than this.
QUICK_SECONDS = 0.3


def size_of(u: Field) -> float:
    """Return the largest absolute value of u, without an offset that all its values share."""
    return float(np.abs(u - offset_of(u)).max())


def allowed_difference(u: Field) -> float:
    """Return by how much a value may differ from that of u, and still count as the same."""
    return SAME * size_of(u) + LAST_PLACES * float(np.finfo(u.dtype).eps * np.abs(u).max())


def _declared_boundary(formulas: Formulas) -> Boundary:
    """Return the boundary values that a problem declares for all samples in its `equation`."""
    is_declared = hasattr(formulas.definition, "equation")
    is_shared = "boundary_values" not in formulas.varying
    return formulas.equation.sides if is_declared and is_shared else UNKNOWNS[formulas.dimension]


def _as_solution(result: Any, grid: Grid) -> Field:
    """Return a float64 copy of what `solve` returned, if that is a finite field on the grid."""
    u = np.array(np.ma.filled(result, np.nan) if np.ma.isMaskedArray(result) else result)
    if u.dtype.kind not in "fiu":
        raise UsageError(f"it must return an array of real numbers, not {result!r:.80}")
    if u.shape != grid.shape:
        raise UsageError(
            f"it must return u with the shape {grid.shape}, not {u.shape}, as the problem has "
            f"dimension = {grid.dimension}. Along each axis, entry i is at i / cells, and the "
            "boundary nodes are included."
        )
    if not np.isfinite(u).all():
        raise UsageError(
            f"it returns NaN, infinity or a masked value at {np.sum(~np.isfinite(u))} nodes. At "
            "nodes outside your domain, return 0."
        )
    return np.ascontiguousarray(u, dtype=np.float64)


def _require_declared_values(u: Field, boundary: Boundary) -> None:
    """Raise UsageError unless u has the values that the problem declares on its boundary."""
    difference = np.abs(boundary.impose(u.copy()) - u)
    if difference.max() <= allowed_difference(u):
        return
    on_sides = [difference[at].sum() for at in side_indices(difference.ndim)]
    raise UsageError(
        f"u differs by up to {difference.max():.1e} from the boundary values in the problem's "
        f"equation, most of all on the {CUBE_SIDES[int(np.argmax(on_sides))]} side. A side that "
        "the equation does not name has u = 0, and a node where sides meet has the mean of their "
        'values. Mark a side as "no-flux" if u is not known there.'
    )


def _solve_here(formulas: Formulas, y: Field, cells: int) -> Field:
    """Call the problem's `solve` in this process, and return its checked result."""
    boundary, problem = _declared_boundary(formulas), formulas.definition
    try:
        with formulas.entered():
            u = _as_solution(problem.solve(y.copy(), cells), Grid(cells, formulas.dimension))
            _require_declared_values(u, boundary.on(cells))
    except (Exception, SystemExit) as error:
        reason = describe_failure(error, formulas.plugin.path)
        raise UsageError(f"{_describe_call(formulas, y, cells)} fails: {reason}") from None
    return u


def _describe_call(formulas: Formulas, y: Field, cells: int) -> str:
    values = np.array2string(y, precision=3, threshold=8, separator=", ")
    return f"solve of {formulas.name}, on {cells} cells with y = {values},"


@functools.lru_cache(maxsize=16)
def _first_copy(formulas: Formulas) -> Formulas:
    """Return the first equal copy that this process got, whose problem is loaded already."""
    return formulas


def _solve_as_helper(formulas: Formulas, y: Field, cells: int) -> Field:
    return _solve_here(_first_copy(formulas), y, cells)


class OwnSolver(Pde):
    """The equation of a case whose problem defines `solve`."""

    def __init__(self, formulas: Formulas) -> None:
        self._formulas = formulas
        self._small_solutions: dict[tuple[int, int], Field] = {}
        self._times: dict[int, float] = {}

    @property
    def description(self) -> str:
        return f"the equation that {type(self._formulas.definition).__name__}.solve solves"

    @property
    def boundary(self) -> Boundary:
        return _declared_boundary(self._formulas)

    def _solve_apart(self, y: Field, cells: int) -> Field:
        try:
            return call_helper(partial(_solve_as_helper, self._formulas.unloaded(), y, cells))
        except Crashed as crash:
            call = _describe_call(self._formulas, y, cells)
            raise UsageError(f"{call} crashes: {crash}") from None

    def solve(
        self,
        y: Field,
        cells: int,
        *,
        level_cells: int | None = None,
        start: Field | None = None,
        solver: str = "multigrid",
    ) -> Field:
        # A process that bench_pde has started is isolated already, and its solves may be timed.
        if is_answering():
            return _solve_here(self._formulas, y, level_cells or cells)
        return self._solve_apart(y, level_cells or cells)

    def solve_all(self, y: Field, cells: int, threads: int = 1) -> Field:
        """Return the solution for each row of y, with `threads` samples solved at a time."""
        if threads == 1:
            return np.array([self.solve(vector, cells) for vector in y])
        return np.array(
            map_in_threads(lambda vector, _: self._solve_apart(vector, cells), y, threads)
        )

    def solve_batch(self, inputs: Inputs, tolerance: float = TOLERANCE) -> Field:
        return self.solve_all(inputs.y, inputs.kappa.shape[-1] - 1)

    def is_solution(self, u: Field, y: Field, cells: int) -> bool:
        today = self.solve(y, len(u) - 1)
        return bool(np.abs(today - u).max() <= allowed_difference(u))

    def _solve_level(self, level: int, cells: int, threads: int, inputs: Inputs) -> Field:
        """Solve a batch on one level, for timing, and interpolate it onto `cells` cells."""
        # The same samples are timed again and again. Changing the last digits of y each time keeps
        # a solver that caches its results from being timed as a mere look-up.
        y = inputs.y * (1 - LAST_DIGITS * np.random.default_rng().random(inputs.y.shape))
        u = self.solve_all(y, level, threads)
        return Grid(cells, self._formulas.dimension).prolong(u)

    def settings(self, cells: int, threads: int) -> Settings:
        coarser = [
            Setting(f"a grid of {level} cells", partial(self._solve_level, level, cells, threads))
            for level in level_cells(cells)[:-1]
        ]
        full = Setting(FULL_SOLVE, partial(self._solve_level, cells, cells, threads))
        return Settings(full, on_coarser_grids=coarser)

    def nominal_seconds(self, cells: int, tolerance: float = TOLERANCE) -> float:
        # Assembly in Python with a sparse direct solver takes about this long.
        return 2e-3 + 1e-5 * float(cells**self._formulas.dimension)

    def estimate_seconds(self, cells: int) -> float:
        """Return about how long one solve takes on a grid, from timed solves on small grids."""
        grid, seconds, growing = self.small_cells, self._seconds(self.small_cells), 0.0
        dimension = self._formulas.dimension
        while grid < cells and seconds < QUICK_SECONDS and self._seconds(2 * grid) < math.inf:
            coarser, grid, seconds = seconds, 2 * grid, self._seconds(2 * grid)
            # This part of the time grows with the number of nodes, and the rest is overhead.
            growing = min(max(seconds - coarser, 0) / (1 - 0.5**dimension), seconds)
        return seconds + growing * ((cells / grid) ** dimension - 1)

    def _seconds(self, cells: int) -> float:
        """Return the time of one solve, which is infinite if the solver fails on this grid."""
        if cells not in self._times:
            try:
                y = self._formulas.sample("train", 0)
                self._times[cells] = timed(partial(self.solve, y, cells))[1]
            except UsageError:
                self._times[cells] = math.inf
        return self._times[cells]

    def require_solver(self, solver: str) -> None:
        if solver != "multigrid":
            raise UsageError(
                f"{self._formulas.name} has its own solver, so its data cannot be made by "
                f"{solver}. Leave out the option solver."
            )

    def forget(self) -> None:
        """Make later solves load the solver's code and its libraries anew."""
        close_idle_helpers()

    def trial_solution(self, index: int, cells: int) -> Field:
        """Return the solution of the training sample `index`, which is solved only once."""
        if (index, cells) not in self._small_solutions:
            try:
                u = self.solve(self._formulas.sample("train", index), cells)
            except UsageError as error:
                raise UsageError(f"train sample {index} cannot be solved: {error}") from None
            self._small_solutions[index, cells] = u
        return self._small_solutions[index, cells]

    def has_grid(self, cells: int) -> bool:
        """Return whether the solver can solve the first training sample on this grid."""
        try:
            self.trial_solution(0, cells)
        except UsageError:
            return False
        return True

    @cached_property
    def small_cells(self) -> int:
        """The first of the small grids on which the solver works. All checks use this grid."""
        grids = self._formulas.small_grids
        return next(filter(self.has_grid, grids), grids[0])
