"""Running a problem's code for one of its cases, and checking what that code returns."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import whole
from bench_pde.data.problems import Problem, defines, varying_fields
from bench_pde.data.sampling import DISTRIBUTIONS, draw
from bench_pde.data.shard_files import COORDINATES
from bench_pde.errors import UsageError, choose
from bench_pde.fem.equation import DEFAULT, Equation, Quantity
from bench_pde.fem.grid import SHAPE_WORDS, Field
from bench_pde.fem.inputs import METHODS
from bench_pde.fem.load import as_term
from bench_pde.fem.omitted_dimension import running_for
from bench_pde.fem.operator import as_coefficient
from bench_pde.limits import max_cells
from bench_pde.system.plugins.loading import describe_failure, in_its_directory, load
from bench_pde.system.plugins.plugin import Plugin

# A user's problem is checked on the first of these grids that it supports, by its dimension.
SMALL_GRIDS = {2: (20, 16, 32, 64), 3: (10, 8, 16, 32)}
# These names mean something else in datasets, or to a model, so `fields` cannot use them.
TAKEN_NAMES = ("y", "u", "fields", "self", "sample", "parameter", "boundary")


def _require_field_names(names: list[Any], dimension: int) -> None:
    """Raise UsageError unless the keys that `fields` returned can all be names of inputs."""
    taken = (*TAKEN_NAMES, *COORDINATES[:dimension])
    folded = [str(name).casefold() for name in names]
    for name, key in zip(names, folded, strict=True):
        if not (isinstance(name, str) and name.isidentifier()):
            raise UsageError(f"fields returns the name {name!r:.80}, which is no valid identifier")
        if key in ("boundary_values", "obstacle"):
            raise UsageError(
                f"fields returns '{name}', a name that only the method {key} may give. Rename it."
            )
        if key in taken or folded.count(key) > 1 or (key == "kappa" and name != key):
            raise UsageError(f"fields returns '{name}', but that name is taken. Rename it.")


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
        # The problem's dimension is not known yet, and that of the caller's case must not count.
        with in_its_directory(self.plugin), running_for(2):
            return load(self.plugin, Problem)()

    @cached_property
    def dimension(self) -> int:
        """The problem's attribute `dimension`, which must be 2 or 3."""
        dimension = 2 if "dimension" in self.helpers else self.definition.dimension
        if not (np.isscalar(dimension) and dimension in SHAPE_WORDS):
            raise UsageError(
                f"{type(self.definition).__name__}.dimension is {dimension!r:.40}, but it must be "
                "2 for the unit square, or 3 for the unit cube. If the member means something "
                "else, such as the length of y, rename it."
            )
        return int(dimension)

    @property
    def small_grids(self) -> tuple[int, ...]:
        """The numbers of cells on which the problem may be checked, in the order to try them."""
        return SMALL_GRIDS[self.dimension]

    @cached_property
    def equation(self) -> Equation:
        """The problem's attribute `equation`, or the default equation if it has none."""
        equation = getattr(self.definition, "equation", DEFAULT)
        if not isinstance(equation, Equation):
            raise UsageError(
                f"{self.name}: equation must be a bench_pde.Equation, not {equation!r:.80}. If it "
                "means something else to your class, rename it."
            )
        return equation.in_dimension(self.dimension)

    @cached_property
    def quantities(self) -> Mapping[str, Quantity]:
        """The quantities in `equation`, and in the attribute `quantities` beside an own solver."""
        quantities = self.equation.quantities
        if not (self.has_solver and hasattr(self.definition, "quantities")):
            return quantities
        own = Equation(quantities=self.definition.quantities).in_dimension(self.dimension)
        return {**quantities, **own.quantities}

    def unloaded(self) -> "Formulas":
        """Return a copy that holds no loaded code, and so can be sent to another process."""
        return replace(self)

    @cached_property
    def has_solver(self) -> bool:
        """Whether the problem brings its own solver, as the method `solve`."""
        return "solve" not in self.helpers and defines(self.definition, "solve")

    @cached_property
    def has_named_fields(self) -> bool:
        """Whether the problem's method `fields` gives the input fields."""
        return self.has_solver and defines(self.definition, "fields")

    @property
    def distribution(self) -> str:
        """The name of the distribution of each entry of y."""
        return choose("distribution", self.definition.distribution, DISTRIBUTIONS)

    def sample(self, split: str, index: int) -> Field:
        """Return the parameters y of one sample of a user's problem."""
        return draw(self.name, split, index, self.distribution, self.p)

    def _named_fields(self, y: Field, cells: int) -> Mapping[str, Any]:
        fields = self.definition.fields(y, cells)
        if not isinstance(fields, Mapping):
            raise UsageError(f"fields must return a dictionary of arrays, not {fields!r:.80}")
        return fields

    def _field_names(self) -> tuple[str, ...]:
        """Return the keys of the method `fields`, on the first small grid on which it works."""
        errors = []
        for cells in self.small_grids:
            try:
                with self.running():
                    names = list(self._named_fields(self.sample("train", 0), cells))
                    _require_field_names(names, self.dimension)
                return tuple(names)
            except UsageError as error:
                errors.append(error)
        raise errors[0]

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """The names of the fields that depend on y."""
        if self.has_named_fields:
            return self._field_names()
        return tuple(name for name in varying_fields(self.definition) if name not in self.helpers)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Run a block of the problem's code in its working directory and in its dimension."""
        with in_its_directory(self.plugin), running_for(self.dimension):
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run a block of the problem's code, and turn its exceptions into a UsageError."""
        try:
            with self.entered():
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

    def methods(self) -> list[str]:
        """Return the names of the problem's methods that give its input fields."""
        return ["fields"] if self.has_named_fields else [METHODS[name] for name in self.varying]

    def unchecked_field(self, name: str, y: Field, cells: int) -> Any:
        """Return one field of one sample, just as the problem's code gives it."""
        if not self.has_named_fields:
            return getattr(self.definition, METHODS[name])(y, cells)
        if name not in self.varying:  # Every model's `predict` takes a kappa.
            return np.ones((cells + 1,) * self.dimension)
        fields = self._named_fields(y, cells)
        if fields.keys() != set(self.varying):
            raise UsageError(
                "fields must return the same names for every y and on every grid, but it returns "
                f"both {', '.join(self.varying)} and {', '.join(map(str, fields))}"
            )
        return fields[name]

    def field(self, name: str, y: Any, cells: int) -> Field:
        """Return the nodal values of one field of one sample, checked and in float64."""
        vector, cells = self.parameters(y), whole(cells, "cells", 1, max_cells(self.dimension))
        with self.running():
            return self._checked(name, self.unchecked_field(name, vector, cells), cells)

    def _checked(self, name: str, values: Any, cells: int) -> Field:
        nodes = (cells + 1,) * self.dimension
        if (axes := getattr(values, "ndim", 0)) != self.dimension and axes in SHAPE_WORDS:
            raise UsageError(
                f"{name} has the shape {np.shape(values)}, but the problem has dimension = "
                f"{self.dimension}, so on {cells} cells it must have the shape {nodes}"
            )
        if name == "kappa" and self.has_named_fields:
            values = np.full(nodes, values) if np.ndim(values) == 0 else values
            if not np.min(values) > 0:
                raise UsageError(
                    "a field named kappa must be positive, since models take its logarithm. Give "
                    "this field another name."
                )
        if name == "kappa":
            values = as_coefficient(values, self.dimension)[0]
        if (shape := np.shape(values)) not in ((), nodes):
            raise UsageError(f"{name} on {cells} cells must have shape {nodes}, not {shape}")
        if name == "boundary_values":
            values = np.where(self.equation.sides.mask(cells), values, 0)
        if name == "kappa":
            return values  # type: ignore[no-any-return]
        return np.full(nodes, as_term(values, cells, name, self.dimension))

    def batch_of(self, name: str, y: Field, cells: int) -> Field:
        """Return one field for each row of y, along the first axis of an array."""
        is_coefficient = name == "kappa" and not self.has_named_fields
        if is_coefficient and (kappa := self._coefficients_if_valid(y, cells)) is not None:
            return kappa
        return np.array([self.field(name, vector, cells) for vector in y])

    def _coefficients_if_valid(self, y: Field, cells: int) -> Field | None:
        """Return kappa for a batch with one check of all values, or None if anything is wrong.

        This is the fast way. After None, the caller evaluates each sample to name the fault.
        """
        with suppress(Exception), self.entered():
            kappa = np.empty((len(y), *[cells + 1] * self.dimension))
            for field, vector in zip(kappa, np.array(y, dtype=np.float64), strict=True):
                # A problem may return the same buffer each time, so each field is copied at once.
                np.copyto(field, values := self.definition.coefficient(vector, cells))
                if values.shape != field.shape:
                    return None
            if np.shape(y)[1] == self.p and kappa.min() > 0 and kappa.max() < np.inf:
                return kappa
        return None
