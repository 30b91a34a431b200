"""Running a problem's code for one of its cases, and checking what that code returns."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import whole
from bench_pde.data.problems import Problem, varying_fields
from bench_pde.errors import UsageError
from bench_pde.fem.equation import DEFAULT, Equation
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import METHODS
from bench_pde.fem.load import as_term
from bench_pde.fem.operator import as_coefficient
from bench_pde.limits import MAX_CELLS
from bench_pde.system.plugins.loading import describe_failure, in_its_directory, load
from bench_pde.system.plugins.plugin import Plugin


@dataclass(frozen=True)
class Formulas:
    """The functions of y that a problem defines, for the case `name` with `p` parameters."""

    name: str
    p: int
    plugin: Plugin
    helpers: frozenset[str] = frozenset()
    """The methods that count as mere helpers, although their names have a meaning today."""

    @cached_property
    def definition(self) -> Problem:
        """The instance of the problem's class."""
        with in_its_directory(self.plugin):
            return load(self.plugin, Problem)()

    @cached_property
    def equation(self) -> Equation:
        """The problem's attribute `equation`, or the default equation if it has none."""
        equation = getattr(self.definition, "equation", DEFAULT)
        if not isinstance(equation, Equation):
            raise UsageError(
                f"{self.name}: equation must be a bench_pde.Equation, not {equation!r:.80}. If it "
                "means something else to your class, rename it."
            )
        return equation

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """The names of the fields that depend on y."""
        return tuple(name for name in varying_fields(self.definition) if name not in self.helpers)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run a block of the problem's code, and turn its exceptions into a UsageError."""
        try:
            with in_its_directory(self.plugin):
                yield
        except Exception as error:
            raise UsageError(f"{self.name}: {describe_failure(error, self.plugin.path)}") from None

    def shared(self, cells: int) -> dict[str, Any]:
        """Return the arguments of `solve_many` that all samples share."""
        equation = self.equation
        with self.running():
            terms = equation.posed(cells)
            return {name: term for name, term in terms.items() if name not in self.varying}

    def parameters(self, y: ArrayLike) -> Field:
        """Return a float64 copy of y, or raise UsageError unless y holds p finite numbers."""
        try:
            vector = np.array(y, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise UsageError(f"y must hold numbers: {error}") from None
        if vector.shape != (self.p,):
            raise UsageError(f"y must have length {self.p} for {self.name}, not {vector.shape}")
        if not np.isfinite(vector).all():
            raise UsageError("y must be finite")
        return vector

    def field(self, name: str, y: Any, cells: int) -> Field:
        """Return the nodal values of one field of one sample, checked and in float64."""
        vector, cells = self.parameters(y), whole(cells, "cells", 1, MAX_CELLS)
        with self.running():
            return self._checked(
                name, getattr(self.definition, METHODS[name])(vector, cells), cells
            )

    def _checked(self, name: str, values: Any, cells: int) -> Field:
        nodes = (cells + 1, cells + 1)
        if name == "kappa":
            values = as_coefficient(values)[0]
        if (shape := np.shape(values)) not in ((), nodes):
            raise UsageError(f"{name} on {cells} cells must have shape {nodes}, not {shape}")
        if name == "boundary_values":
            values = np.where(self.equation.sides.mask(cells), values, 0)
        return values if name == "kappa" else np.full(nodes, as_term(values, cells, name))

    def batch_of(self, name: str, y: Field, cells: int) -> Field:
        """Return one field for each row of y, as an array of shape (batch, n+1, n+1)."""
        if name == "kappa" and (kappa := self._coefficients_if_valid(y, cells)) is not None:
            return kappa
        return np.array([self.field(name, vector, cells) for vector in y])

    def _coefficients_if_valid(self, y: Field, cells: int) -> Field | None:
        """Return kappa for a batch with one check of all values, or None if anything is wrong.

        This is the fast way. After None, the caller evaluates each sample to name the fault.
        """
        with suppress(Exception), in_its_directory(self.plugin):
            kappa = np.empty((len(y), cells + 1, cells + 1))
            for field, vector in zip(kappa, np.array(y, dtype=np.float64), strict=True):
                # A problem may return the same buffer each time, so each field is copied at once.
                np.copyto(field, values := self.definition.coefficient(vector, cells))
                if values.shape != field.shape:
                    return None
            if np.shape(y)[1] == self.p and kappa.min() > 0 and kappa.max() < np.inf:
                return kappa
        return None
