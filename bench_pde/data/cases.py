"""A case, which is a problem with a parameter count: its samples, and their fields."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import is_differentiated, whole
from bench_pde.data.precision import float32_spoils
from bench_pde.data.problems import Problem, varying_fields
from bench_pde.data.sampling import DISTRIBUTIONS, SPLITS, draw
from bench_pde.errors import NotApplicable, UsageError, choose
from bench_pde.fem.boundary import UNKNOWN, Boundary
from bench_pde.fem.equation import DEFAULT, Equation
from bench_pde.fem.grid import Field, levels_from
from bench_pde.fem.inputs import METHODS, Inputs, of_sample
from bench_pde.fem.load import as_term
from bench_pde.limits import MAX_CELLS
from bench_pde.system.plugins import copies
from bench_pde.system.plugins.loading import describe_failure, forget, in_its_directory, load
from bench_pde.system.plugins.plugin import Plugin

# The scale of u is judged by this many samples, on the finest level of at most this many cells.
TRIAL_SAMPLES, TRIAL_CELLS = 4, 40


@dataclass(frozen=True)
class Case:
    """A problem together with a chosen number `p` of parameters, such as "uniform-100".

    Use `get_case` to obtain a case. A case draws the parameters y of its samples, and evaluates
    kappa and its other fields on any grid.
    """

    problem: str
    """The name of the problem, such as "uniform"."""
    p: int
    """The number of parameters, which is the length of y."""
    plugin: Plugin
    _: KW_ONLY
    _helpers: frozenset[str] = frozenset()
    """For the case of a stored record: the methods that its release did not take for inputs."""
    is_imported: ClassVar[bool] = False
    """Whether the case is imported data, which has stored samples but no formula."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def definition(self) -> Problem:
        with in_its_directory(self.plugin):
            return load(self.plugin, Problem)()

    def reloaded(self) -> Self:
        """This case as a new process would have it: with its problem's file run anew."""
        forget(self.plugin)
        return replace(self)

    def located(self, data_dir: Path) -> Self:
        """This case, with its problem's code as this machine has it."""
        return replace(self, plugin=copies.located(self.plugin, data_dir, same_files=True))

    @cached_property
    def equation(self) -> Equation:
        posed = getattr(self.definition, "equation", DEFAULT)
        if not isinstance(posed, Equation):
            raise UsageError(
                f"{self.name}: equation must be a bench_pde.Equation, not {posed!r:.80}. If it "
                "means something else to your class, rename it."
            )
        return posed

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """The names of the fields that depend on y."""
        return tuple(name for name in varying_fields(self.definition) if name not in self._helpers)

    @property
    def further(self) -> tuple[str, ...]:
        """The names of the fields that depend on y, apart from kappa."""
        return tuple(name for name in self.varying if name != "kappa")

    @property
    def has_obstacle(self) -> bool:
        return "obstacle" in self.varying or self.equation.obstacle is not None

    @property
    def is_plain(self) -> bool:
        # Only then do the direct solver, the one in torch and the adjoint apply.
        return not (self.further or self.has_obstacle)

    @contextmanager
    def _running_its_code(self) -> Iterator[None]:
        try:
            with in_its_directory(self.plugin):
                yield
        except Exception as error:
            raise UsageError(f"{self.name}: {describe_failure(error, self.plugin.path)}") from None

    def shared(self, cells: int) -> dict[str, Any]:
        """Return the arguments of `solve_many` that all samples share.

        Parameters
        ----------
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        equation = self.equation
        with self._running_its_code():
            return {k: x for k, x in equation.posed(cells).items() if k not in self.varying}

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
        if y is None and self.further:
            raise UsageError(f"{self.further[0]} of {self.name} depends on y; call posed(cells, y)")
        own = {name: self.field(name, y, cells) for name in self.further}
        return of_sample(self.shared(cells), own)

    @property
    def boundary(self) -> Boundary:
        """The Dirichlet boundaries on which u has the same known values in all samples."""
        return UNKNOWN if "boundary_values" in self.varying else self.equation.sides

    @property
    def has_positive_kappa(self) -> bool:
        return True

    @property
    def is_symmetric(self) -> bool:
        """Whether mirroring the inputs mirrors u too, for the reflections that keep the mesh."""
        return self.equation.is_symmetric

    def _trial_solutions(self, cells: int) -> Field:
        from bench_pde.fem.solver.one import solve

        level = levels_from(cells, TRIAL_CELLS)[0]
        vectors = [self.sample("train", index) for index in range(TRIAL_SAMPLES)]
        return np.array(
            [
                solve(self.coefficient(y, cells), cells=level, **self.posed(cells, y))
                for y in vectors
            ]
        )

    def needs_float64(self, cells: int) -> bool:
        """Return whether rounding to float32 would spoil the solutions of this case.

        The first few samples decide. Rounding spoils a solution that varies little about a large
        value, or that is extremely large or small. No built-in problem needs float64.

        Parameters
        ----------
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        return not self.plugin.is_builtin and float32_spoils(self._trial_solutions(cells))

    def _below_all_solutions(self, cells: int) -> float:
        """Return the lowest value of u and of the obstacle in a few samples, less u's range."""
        u = self._trial_solutions(cells)
        vectors = (self.sample("train", index) for index in range(TRIAL_SAMPLES))
        psi = np.array([self.posed(cells, y)["obstacle"] for y in vectors])
        return float(psi.min(where=psi > -np.inf, initial=u.min()) - np.ptp(u))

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
        return np.where(obstacle == -np.inf, _stand_in(self, obstacle.shape[-1] - 1), obstacle)

    def require_y(self) -> None:
        if not self.p:
            raise NotApplicable(
                f"it needs the parameters y, which the imported data {self.name} does not have"
            )

    @property
    def name(self) -> str:
        return f"{self.problem}-{self.p}"

    @cached_property
    def stored_name(self) -> str:
        """The name that seeds its samples and names its files. It outlasts a renaming."""
        first = getattr(self.definition, "_stored_as", None) if self.plugin.is_builtin else None
        return f"{first}-{self.p}" if first else self.name

    @property
    def former_name(self) -> str | None:
        """The name under which the case's data is stored if the case was renamed, or else None."""
        return self.stored_name if self.stored_name != self.name else None

    @property
    def distribution(self) -> str:
        return choose("distribution", self.definition.distribution, DISTRIBUTIONS)

    @property
    def affine(self) -> bool:
        return self.definition.affine

    def sample(self, split: str, index: int) -> Field:
        """Return the parameters y of one sample, as an array of shape (p,).

        Parameters
        ----------
        split
            The split to use, which is "train", "validation" or "test".
        index
            The number of the sample within the split, counted from 0.
        """
        split, index = choose("split", split, SPLITS), whole(index, "index", 0)
        return draw(self.stored_name, split, index, self.distribution, self.p)

    def coefficient(self, y: ArrayLike, cells: int = 320) -> Field:
        """Return the coefficient kappa at the nodes, as a float64 array of shape (n+1, n+1).

        Parameters
        ----------
        y
            The parameters of one sample, of shape (p,). If y is a PyTorch tensor that is being
            differentiated, the result is a tensor too.
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        return self.field("kappa", y, cells)

    def field(self, name: str, y: Any, cells: int = 320) -> Field:
        """Return the nodal values of kappa, or of another field that depends on y.

        Parameters
        ----------
        name
            The name of the field, which is "kappa", "source", "boundary_values" or "obstacle". The
            field of boundary values is 0 at all nodes that are not on a Dirichlet boundary.
        y
            The parameters of one sample, of shape (p,).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        from bench_pde.fem.operator import as_coefficient

        name = choose("field", name, ("kappa", *self.further))
        if is_differentiated(y):
            from bench_pde.data.derivatives import fields_of

            return fields_of(self, name, y, cells)  # type: ignore[return-value]
        try:
            vector = np.array(y, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise UsageError(f"y must hold numbers: {error}") from None
        if vector.shape != (self.p,):
            raise UsageError(f"y must have length {self.p} for {self.name}, not {vector.shape}")
        if not np.isfinite(vector).all():
            raise UsageError("y must be finite")
        cells = whole(cells, "cells", 1, MAX_CELLS)
        with self._running_its_code():
            found, nodes = getattr(self.definition, METHODS[name])(vector, cells), (cells + 1,) * 2
            found = as_coefficient(found)[0] if name == "kappa" else found
            if (shape := np.shape(found)) not in ((), nodes):
                raise UsageError(f"{name} on {cells} cells must have shape {nodes}, not {shape}")
            if name == "boundary_values":
                found = np.where(self.equation.sides.mask(cells), found, 0)
            return found if name == "kappa" else np.full(nodes, as_term(found, cells, name))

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
        """Return one field for each sample of a batch, as an array of shape (batch, n+1, n+1).

        Parameters
        ----------
        name
            The name of the field, which is "kappa", "source", "boundary_values" or "obstacle".
        y
            The parameters of a batch of samples, of shape (batch, p).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        if name == "kappa":
            return self.coefficients(y, cells)
        return np.array([self.field(name, vector, cells) for vector in y])

    def coefficients(self, y: Field, cells: int) -> Field:
        """Return kappa for each sample of a batch, as an array of shape (batch, n+1, n+1).

        Parameters
        ----------
        y
            The parameters of a batch of samples, of shape (batch, p).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        with suppress(Exception), in_its_directory(self.plugin):
            kappa = np.empty((len(y), cells + 1, cells + 1))
            for field, vector in zip(kappa, np.array(y, dtype=np.float64), strict=True):
                # A problem may return one buffer each time, so each field is copied at once.
                np.copyto(field, found := self.definition.coefficient(vector, cells))
                if found.shape != field.shape:
                    break
            else:
                if np.shape(y)[1] == self.p and kappa.min() > 0 and kappa.max() < np.inf:
                    return kappa
        # This way names the fault.
        return np.array([self.coefficient(vector, cells) for vector in y])


@lru_cache(maxsize=16)
def _stand_in(case: Case, cells: int) -> float:
    return case._below_all_solutions(cells)
