"""The Darcy equation `-div(kappa grad u) = f` as a `Pde`, solved by the benchmark's solvers."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np

from bench_pde.errors import UsageError, choose
from bench_pde.fem.boundary import UNKNOWNS, ZERO, Boundary
from bench_pde.fem.equation import NO_OBSTACLE_ON_CUBES, Equation
from bench_pde.fem.grid import Field, Grid, level_cells
from bench_pde.fem.inputs import Inputs, sample_arguments
from bench_pde.fem.load import Load
from bench_pde.fem.operator import as_coefficient
from bench_pde.fem.pde import FULL_SOLVE, TOLERANCE, Pde, Setting, Settings
from bench_pde.fem.residual import solves
from bench_pde.fem.solver import direct
from bench_pde.fem.solver.many import solve_many
from bench_pde.fem.solver.multigrid import solve_linear
from bench_pde.fem.solver.one import solve
from bench_pde.fem.solver.system import CheckedEquation

SOLVERS = ("multigrid", "fenics")
# Up to this square grid, a direct solve is cheaper than one iteration, even in a small batch.
DIRECT_CELLS = 10
MOST_EARLY_STOPS = 41


class Terms(Protocol):
    """The terms of a case's Darcy equation, evaluated on any grid."""

    @property
    def name(self) -> str:
        """The name of the case, for messages."""

    @property
    def dimension(self) -> int:
        """The number of coordinates, which is 2 or 3."""

    @property
    def equation(self) -> Equation:
        """The terms that all samples share."""

    @property
    def varying(self) -> tuple[str, ...]:
        """The names of the fields that depend on y."""

    def field(self, name: str, y: Any, cells: int) -> Field:
        """Return the nodal values of kappa, or of another field that depends on y."""

    def shared(self, cells: int) -> dict[str, Any]:
        """Return the arguments of `solve_many` that all samples share."""


def installed_solver(name: str) -> str:
    """Return the name of one of SOLVERS, or raise UsageError if it is unknown or not installed."""
    solver = choose("solver", name, SOLVERS)
    if solver == "fenics":
        from bench_pde.fem.solver.fenics import require_fenics

        require_fenics()
    return solver


def load_kernels(dimension: int = 2) -> Field:
    """Load the compiled solvers into this process by solving tiny batches, and return one u."""
    if dimension == 2:
        direct.solve_directly(np.ones((1, 21, 21)), 10, 1.0, ZERO)
    return solve_many(np.ones((2, *Grid(20, dimension).shape)), dimension=dimension)


def _solve_inputs(solver: Callable[..., Field], inputs: Inputs, **options: Any) -> Field:
    return solver(**inputs.fields, **options)


def early_stops(solver: Callable[..., Field]) -> Iterator[Setting]:
    """Yield a batch solver with its option `iterations` set to 1, 2, 3 and ever larger counts."""
    count = 1
    for _ in range(MOST_EARLY_STOPS):
        name = "1 iteration" if count == 1 else f"{count} iterations"
        yield Setting(name, partial(_solve_inputs, solver, iterations=count))
        count = math.ceil(1.2 * count)


class Darcy(Pde):
    """The Darcy equation of one case, with any source, boundary conditions and obstacle."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._equation = terms, terms.equation
        self._further = [name for name in terms.varying if name != "kappa"]
        self.has_obstacle = "obstacle" in terms.varying or self._equation.obstacle is not None
        self.is_symmetric = self._equation.is_symmetric
        self._is_square = terms.dimension == 2
        if self.has_obstacle and not self._is_square:
            raise UsageError(f"{terms.name}: {NO_OBSTACLE_ON_CUBES}")

    @property
    def is_plain(self) -> bool:
        """Whether the equation is linear, and only kappa varies.

        Only then do the direct solver, the solver in PyTorch and the adjoint apply.
        """
        return not (self._further or self.has_obstacle)

    @property
    def description(self) -> str:
        return self._equation.described(self._terms.varying)

    @property
    def boundary(self) -> Boundary:
        varies = "boundary_values" in self._further
        return UNKNOWNS[self._terms.dimension] if varies else self._equation.sides

    def posed(self, cells: int, y: Any) -> dict[str, Any]:
        """Return the arguments of `bench_pde.solve` for one sample, apart from kappa."""
        fields = {name: self._terms.field(name, y, cells) for name in self._further}
        return sample_arguments(self._terms.shared(cells), fields)

    def solve(
        self,
        y: Field,
        cells: int,
        *,
        level_cells: int | None = None,
        start: Field | None = None,
        solver: str = "multigrid",
    ) -> Field:
        kappa, posed = self._terms.field("kappa", y, cells), self.posed(cells, y)
        if solver == "fenics":
            from bench_pde.fem.solver.fenics import solve_with_fenics

            return solve_with_fenics(kappa, TOLERANCE, **posed)
        u: Field = solve(kappa, TOLERANCE, cells=level_cells, start=start, **posed)
        return u

    def _stated(self, shared: dict[str, Any]) -> dict[str, Any]:
        """Add the dimension to the shared arguments, as code for a cube may solve squares too."""
        return shared | {"dimension": self._terms.dimension}

    def solve_batch(self, inputs: Inputs, tolerance: float = TOLERANCE) -> Field:
        cells = inputs.kappa.shape[-1] - 1
        shared = self._terms.shared(cells)
        if cells <= direct.MOST_CELLS and self.is_plain and self._is_square:
            return direct.solve_directly(inputs.kappa, cells, **shared)
        return solve_many(inputs.kappa, tolerance, **self._stated(shared), **inputs.further)

    def solve_adjoint(self, kappa: Field, load: Field, tolerance: float) -> Field:
        """Return the solution for this nodal load vector, with 0 on every Dirichlet boundary."""
        sides = self._equation.sides.with_value(0.0)
        checked = as_coefficient(kappa, sides.dimension)
        equation = CheckedEquation(*checked, len(kappa) - 1, Load(load), sides)
        return solve_linear(equation, tolerance).u

    def is_solution(self, u: Field, y: Field, cells: int) -> bool:
        return solves(u, self._terms.field("kappa", y, cells), **self.posed(cells, y))

    def settings(self, cells: int, threads: int) -> Settings:
        shared = self._terms.shared(cells)
        multigrid = partial(
            solve_many, tolerance=TOLERANCE, threads=threads, **self._stated(shared)
        )
        coarser = []
        for level in level_cells(cells)[:-1]:
            solver = partial(multigrid, cells=level, iterations=1)
            if self.is_plain and self._is_square and level <= DIRECT_CELLS:
                solver = partial(direct.solve_directly, cells=level, **shared)
            coarser.append(Setting(f"a grid of {level} cells", partial(_solve_inputs, solver)))
        full = Setting(FULL_SOLVE, partial(_solve_inputs, multigrid))
        return Settings(full, early_stops(multigrid), coarser)

    def nominal_seconds(self, cells: int, tolerance: float = TOLERANCE) -> float:
        if not self._is_square:
            return 2e-4 + (8e-8 if tolerance == TOLERANCE else 5e-8) * cells**3
        if cells <= direct.MOST_CELLS:
            return 3e-6 + 4e-10 * cells**4
        return 2e-4 + (7e-8 if tolerance == TOLERANCE else 4e-8) * cells**2

    def require_solver(self, solver: str) -> None:
        if solver == "fenics" and (self.has_obstacle or not self._is_square):
            feature = "has an obstacle" if self.has_obstacle else "is on a cube"
            raise UsageError(
                f"{self._terms.name} {feature}, which only the default solver handles, not FEniCS"
            )
