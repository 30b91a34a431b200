"""What the benchmark needs of the equation of a case, whatever that equation is.

A `Pde` solves a sample, tests a stored solution, and lists the cheaper settings of its solver.
Code outside `fem/` and `nn/` reaches a solver only through this interface. `darcy.py` implements
it with the benchmark's solvers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from bench_pde.fem.boundary import Boundary
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs

# Stored solutions are solved to this relative residual.
TOLERANCE = 1e-10
FULL_SOLVE = "a full solve"


@dataclass(frozen=True)
class Setting:
    """One way to run a solver, which maps the inputs of a batch to u on the grid of the inputs."""

    name: str
    solve: Callable[[Inputs], Field]


@dataclass(frozen=True)
class Settings:
    """The settings of a solver with which a model is compared at equal accuracy."""

    full: Setting
    """The solve that makes the data. Its time is the unit of cost."""
    stopped_early: Iterable[Setting] = ()
    """The full solve, stopped after more and more iterations. The last ones reach its accuracy."""
    on_coarser_grids: Iterable[Setting] = ()
    """Solves on coarser grids, whose results are interpolated."""


class Pde(ABC):
    """The equation of one case, together with its solver.

    The attributes describe the equation. Their defaults assume nothing about it.
    """

    has_obstacle: bool = False
    """Whether u is bounded below by an obstacle."""
    is_symmetric: bool = False
    """Whether mirroring the input fields mirrors u too, for the reflections that keep the mesh."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The equation in words, for stored data and for the titles of pictures."""

    @property
    @abstractmethod
    def boundary(self) -> Boundary:
        """The Dirichlet boundaries on which u has the same known values in all samples."""

    @abstractmethod
    def solve(
        self,
        y: Field,
        cells: int,
        *,
        level_cells: int | None = None,
        start: Field | None = None,
        solver: str = "multigrid",
    ) -> Field:
        """Return the solution of the sample with the parameters y, on a grid of `cells` cells.

        With `level_cells`, the result is the solution on that coarser level. `start` is a first
        guess, and `solver` names one of the benchmark's solvers. An equation may ignore these two.
        """

    @abstractmethod
    def solve_batch(self, inputs: Inputs, tolerance: float = TOLERANCE) -> Field:
        """Return the solutions of a batch, on the grid of its fields, computed on one core."""

    @abstractmethod
    def is_solution(self, u: Field, y: Field, cells: int) -> bool:
        """Return whether a stored u is what `solve` gives for y today, up to its rounding.

        The stored u may lie on a coarser level than `cells`.
        """

    @abstractmethod
    def settings(self, cells: int, threads: int) -> Settings:
        """Return the solver's settings for a grid of `cells` cells, each using `threads` cores."""

    @abstractmethod
    def nominal_seconds(self, cells: int, tolerance: float = TOLERANCE) -> float:
        """Return a typical time of one solve, from a formula that is the same on every machine."""

    def require_solver(self, solver: str) -> None:  # noqa: B027
        """Raise UsageError if the benchmark's solver of this name cannot make the data."""
