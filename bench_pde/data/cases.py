"""A case: a problem with a number of parameters, or a set of imported data."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import is_differentiated, whole
from bench_pde.data.formulas import Formulas
from bench_pde.data.manifest import Origin
from bench_pde.data.problems import Problem
from bench_pde.data.sampling import SPLITS, draw
from bench_pde.errors import NotApplicable, UsageError, choose
from bench_pde.fem.boundary import UNKNOWNS, Boundary
from bench_pde.fem.darcy import Darcy
from bench_pde.fem.equation import DEFAULTS, Equation, Quantity
from bench_pde.fem.grid import Field, Grid
from bench_pde.fem.inputs import Inputs
from bench_pde.fem.pde import Pde
from bench_pde.limits import max_cells
from bench_pde.system.plugins.loading import forget
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.sharing import located

if TYPE_CHECKING:
    from bench_pde.data.own_solver import OwnSolver

# These are the grids of the suites `full` and `cube`, by their dimension.
DEFAULT_CELLS = {2: 320, 3: 40}


@dataclass(frozen=True)
class Case:
    """A problem together with a chosen number `p` of parameters, such as "uniform-100".

    Use `get_case` to obtain a case. A case draws the parameters y of its samples, and evaluates
    kappa and its other fields on any grid.

    Imported data is a case too. It has stored samples, but no formulas and no equation, so a model
    that asks for either is marked as not applicable.
    """

    problem: str
    """The name of the problem, such as "uniform", or of the imported data."""
    p: int
    """The number of parameters, which is the length of y."""
    plugin: Plugin | None
    _: KW_ONLY
    _helpers: frozenset[str] = frozenset()
    """For the case of a stored record, the methods that its release took for mere helpers."""
    origin: Origin | None = None

    def __getstate__(self) -> dict[str, Any]:
        # This state enters the hash of a notebook's class that refers to a case.
        state = {name: getattr(self, name) for name in ("problem", "p", "plugin", "_helpers")}
        return state | {"origin": self.origin} if self.origin else state

    @property
    def is_imported(self) -> bool:
        """Whether the case is imported data, which has stored samples but no formula."""
        return self.origin is not None

    @property
    def is_builtin(self) -> bool:
        """Whether the case's problem is one that comes with bench_pde."""
        return bool(self.plugin and self.plugin.is_builtin)

    @property
    def dimension(self) -> int:
        """The number of coordinates, which is 2 for the unit square and 3 for the unit cube."""
        if not self.origin:
            return self.formulas.dimension
        return self.origin.manifest.dimension if self.origin.manifest else 2

    def grid(self, cells: int) -> Grid:
        """Return the case's grid of this size. Its attribute `shape` is the shape of one field.

        Parameters
        ----------
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        return Grid(whole(cells, "cells", 1, max_cells(self.dimension)), self.dimension)

    @property
    def digest(self) -> str:
        """The hash of the problem's code with the files that it reads, or of the imported data."""
        return self.origin.content_hash if self.origin else self.formulas.plugin.digest

    def _lacks(self, needed: str) -> NotApplicable:
        return NotApplicable(
            f"it needs {needed}, which the imported data {self.name} does not have"
        )

    @cached_property
    def formulas(self) -> Formulas:
        if not self.plugin:
            raise self._lacks("the formulas of a problem")
        return Formulas(self.name, self.p, self.plugin, self._helpers)

    @property
    def definition(self) -> Problem:
        return self.formulas.definition

    @cached_property
    def pde(self) -> Pde | None:
        # The equation with its solver. Imported data has none.
        return self.own_solver or (Darcy(self.formulas) if self.plugin else None)

    @cached_property
    def own_solver(self) -> "OwnSolver | None":
        if not self.has_own_solver:
            return None
        from bench_pde.data.own_solver import OwnSolver

        return OwnSolver(self.formulas)

    @property
    def has_own_solver(self) -> bool:
        """Whether the problem poses an equation of its own, by defining the method `solve`."""
        return bool(self.plugin) and self.formulas.has_solver

    def require_pde(self) -> Pde:
        if not self.pde:
            raise self._lacks("the equation")
        return self.pde

    def require_darcy(self) -> Darcy:
        pde = self.require_pde()
        if not isinstance(pde, Darcy):
            raise NotApplicable(
                f"it needs the Darcy equation, but {self.name} poses an equation of its own"
            )
        return pde

    def require_y(self) -> None:
        if not self.p:
            raise self._lacks("the parameters y")

    def reloaded(self) -> Self:
        """Return this case as a new process would have it, with its problem's file run anew."""
        if self.own_solver:
            self.own_solver.forget()
        if self.plugin:
            forget(self.plugin)
        return replace(self)

    def located(self, data_dir: Path) -> Self:
        """Return this case with its problem's code as this machine has it, perhaps as a copy."""
        if not self.plugin:
            return self
        return replace(self, plugin=located(self.plugin, data_dir, same_files=True))

    @property
    def equation(self) -> Equation:
        """The parts of the Darcy equation that all samples share."""
        self.require_darcy()
        return self.formulas.equation

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        """The functions that compute a number from u and kappa, by name."""
        return self.formulas.quantities if self.plugin else DEFAULTS[self.dimension].quantities

    @property
    def varying(self) -> tuple[str, ...]:
        """The names of the fields that depend on y."""
        if not self.origin:
            return self.formulas.varying
        return ("kappa", *(self.origin.manifest.fields if self.origin.manifest else ()))

    @property
    def further(self) -> tuple[str, ...]:
        """The names of the fields that depend on y, apart from kappa."""
        return tuple(name for name in self.varying if name != "kappa")

    @property
    def has_kappa(self) -> bool:
        """Whether the equation has a known kappa. If it has none, models get a kappa of ones."""
        return not self.has_own_solver or "kappa" in self.varying

    def kappa_for_quantities(self, kappa: Field) -> Field:
        # A quantity that uses a kappa which the case does not have must not give a number.
        return kappa if self.has_kappa else np.full(kappa.shape, np.nan)

    @property
    def has_obstacle(self) -> bool:
        return bool(self.pde and self.pde.has_obstacle)

    @property
    def is_plain(self) -> bool:
        # Whether the case poses a linear Darcy equation in which only kappa varies.
        return isinstance(self.pde, Darcy) and self.pde.is_plain

    def shared(self, cells: int) -> dict[str, Any]:
        """Return the arguments of `solve_many` that all samples share.

        Parameters
        ----------
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        self.require_darcy()
        return self.formulas.shared(cells)

    def posed(self, cells: int, y: ArrayLike | None = None) -> dict[str, Any]:
        """Return the arguments that `solve` needs for this case, besides kappa.

        Parameters
        ----------
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        y
            The parameters of one sample, of shape (p,). They are needed only if other fields than
            kappa depend on y.
        """
        darcy = self.require_darcy()
        if y is None and self.further:
            raise UsageError(f"{self.further[0]} of {self.name} depends on y; call posed(cells, y)")
        return darcy.posed(cells, y)

    @property
    def boundary(self) -> Boundary:
        """The Dirichlet boundaries on which u has the same known values in all samples."""
        return self.pde.boundary if self.pde else UNKNOWNS[self.dimension]

    @property
    def has_positive_kappa(self) -> bool:
        if not self.origin:
            return True
        return bool(self.origin.manifest) and self.origin.range_of("kappa")[0] > 0

    @property
    def is_symmetric(self) -> bool:
        """Whether reflecting the inputs also reflects u.

        Only the reflections that map the triangulation onto itself count.
        """
        return bool(self.pde and self.pde.is_symmetric)

    def needs_float64(self, cells: int) -> bool:
        """Return whether rounding to float32 would spoil the solutions of this case.

        The first few samples decide. Rounding spoils a solution that varies little about a large
        value, or that is extremely large or small. No built-in problem needs float64.

        Parameters
        ----------
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        if self.is_builtin:
            return False
        from bench_pde.data.trials import is_spoilt_by_float32

        return is_spoilt_by_float32(self, cells)

    def finite_obstacle(self, obstacle: Field) -> Field:
        """Return an obstacle with a finite value in place of minus infinity, for a network to read.

        The finite value is the same for all samples. It lies well below the solutions, but is near
        enough that the obstacle's own shape stays visible to the network.

        Parameters
        ----------
        obstacle
            The nodal values of an obstacle of this case, of shape (..., n+1, n+1).
        """
        if obstacle.min(initial=0) > -np.inf:
            return obstacle
        from bench_pde.data.trials import below_all_solutions

        stand_in = below_all_solutions(self, obstacle.shape[-1] - 1)
        return np.where(obstacle == -np.inf, stand_in, obstacle)

    @property
    def name(self) -> str:
        return self.problem if self.origin else f"{self.problem}-{self.p}"

    @cached_property
    def stored_name(self) -> str:
        """The name that seeds the case's samples and names its files. It outlasts a renaming."""
        first_name = getattr(self.definition, "_stored_as", None) if self.is_builtin else None
        return f"{first_name}-{self.p}" if first_name else self.name

    @property
    def former_name(self) -> str | None:
        """The name under which the case's data is stored if the case was renamed, or else None."""
        return self.stored_name if self.stored_name != self.name else None

    @property
    def distribution(self) -> str:
        if not self.origin:
            return self.formulas.distribution
        # Imported data gets the distribution that suits the range of its y better.
        self.require_y()
        return "uniform" if max(map(abs, self.origin.range_of("y"))) <= 1 else "normal"

    @property
    def affine(self) -> bool:
        return not self.origin and self.definition.affine

    def sample(self, split: str, index: int) -> Field:
        """Return the parameters y of one sample, as an array of shape (p,).

        Parameters
        ----------
        split
            The split to use, which is "train", "validation" or "test".
        index
            The number of the sample within the split, counted from 0.
        """
        if self.origin:
            raise self._lacks("a distribution of y to draw from")
        split, index = choose("split", split, SPLITS), whole(index, "index", 0)
        return draw(self.stored_name, split, index, self.distribution, self.p)

    def solve(self, y: ArrayLike, cells: int, *, threads: int = 1) -> Field:
        """Return u for one sample or for a batch, computed by the solver that makes the data.

        Parameters
        ----------
        y
            The parameters of one sample, of shape (p,), or of a batch, of shape (batch, p).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        threads
            The number of samples that are solved at the same time.
        """
        pde, cells = self.require_pde(), self.grid(cells).cells
        if np.ndim(y) < 2:
            return pde.solve(self.formulas.parameters(y), cells)
        batch = np.array([self.formulas.parameters(vector) for vector in np.asarray(y)])
        if self.own_solver:
            return self.own_solver.solve_all(batch, cells, whole(threads, "threads"))
        return pde.settings(cells, threads).full.solve(self.inputs(batch, cells))

    def coefficient(self, y: ArrayLike, cells: int | None = None) -> Field:
        """Return the coefficient kappa at the nodes, as a float64 array.

        Parameters
        ----------
        y
            The parameters of one sample, of shape (p,). If y is a PyTorch tensor that is being
            differentiated, the result is a tensor too.
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
            The default is 320 on a square, and 40 on a cube.
        """
        return self.field("kappa", y, cells)

    def _field_name(self, name: str) -> str:
        """Return the standard spelling of a field's name, if the case has a formula for it."""
        if not self.plugin:
            raise self._lacks(f"a formula for {name}")
        return choose("field", name, ("kappa", *self.further))

    def field(self, name: str, y: Any, cells: int | None = None) -> Field:
        """Return the nodal values of kappa, or of another field that depends on y.

        Parameters
        ----------
        name
            The name of the field, which is "kappa" or one of `varying`. The field "boundary_values"
            is 0 at all nodes that are not on a Dirichlet boundary.
        y
            The parameters of one sample, of shape (p,).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
            The default is 320 on a square, and 40 on a cube.
        """
        name = self._field_name(name)
        cells = DEFAULT_CELLS[self.dimension] if cells is None else cells
        if not is_differentiated(y):
            return self.formulas.field(name, y, cells)
        from bench_pde.data.derivatives import differentiable_field

        return differentiable_field(self, name, y, cells)  # type: ignore[return-value]

    def inputs(self, y: ArrayLike, cells: int) -> Inputs:
        """Return the inputs that a model gets for a batch of samples.

        The result has the attributes `y` and `fields`. `fields` is a dictionary of kappa and of
        each other field that depends on y.

        Parameters
        ----------
        y
            The parameters of a batch of samples, of shape (batch, p).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        y, names = np.asarray(y), ("kappa", *self.further)
        return Inputs(y, {name: self.batch_of(name, y, cells) for name in names})

    def batch_of(self, name: str, y: Field, cells: int) -> Field:
        """Return one field for each sample of a batch, along the first axis of an array.

        Parameters
        ----------
        name
            The name of the field, which is "kappa" or one of `varying`.
        y
            The parameters of a batch of samples, of shape (batch, p).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        name = self._field_name(name)
        return self.formulas.batch_of(name, y, cells)

    def coefficients(self, y: Field, cells: int) -> Field:
        """Return kappa for each sample of a batch, along the first axis of an array.

        Parameters
        ----------
        y
            The parameters of a batch of samples, of shape (batch, p).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        return self.batch_of("kappa", y, cells)
