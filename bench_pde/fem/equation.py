"""The equation that a case poses, and the quantities of its solution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import finite, is_differentiated
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import NO_FLUX, SIDES, ZERO, Boundary, as_boundary
from bench_pde.fem.grid import Field, as_fields, one_tensor
from bench_pde.fem.load import as_source, load_vector, node_areas
from bench_pde.system.files import check_name

Quantity = Callable[[Field, Field], float]

_node_areas = lru_cache(maxsize=16)(node_areas)


def integral(u: ArrayLike, kappa: object = None) -> float:
    """Return the exact integral of one field over the square.

    Parameters
    ----------
    u
        Nodal values, (n+1, n+1). A torch tensor that is being differentiated gives a tensor.
    kappa
        Ignored. With it, this has the arguments of a quantity.
    """
    if is_differentiated(u):
        field = one_tensor(u, "u")
        return (field * field.new_tensor(_node_areas(len(field) - 1))).sum()  # type: ignore[no-any-return]
    u = as_fields(u, "u")
    return float(np.vdot(u, _node_areas(len(u) - 1)))


def values_of(quantity: Quantity, u: Field, kappa: Field) -> Field:
    """For batches of fields. The function gets them in float64, and cannot write into them."""
    u, kappa = (np.asarray(fields, np.float64).view() for fields in (u, kappa))
    u.flags.writeable = kappa.flags.writeable = False
    values = np.array([*map(quantity, u, kappa)])
    if values.size != len(u) or values.dtype.kind not in "biuf":
        raise UsageError(f"a quantity must be one real number, not {values[0]!r:.80}")
    return values.astype(np.float64).reshape(len(u))


@dataclass(frozen=True)
class Equation:
    """-div(kappa grad u) = source on the unit square, with a condition on each side."""

    source: float | Callable[[int], ArrayLike] = 1.0
    """A number, or a function of `cells` that gives nodal values."""
    boundary: Mapping[str, float | str] = field(default_factory=dict)
    """For "left" (x1 = 0), "right", "bottom" (x2 = 0) and "top": u's value, or "no-flux".

    A side that is not named has u = 0."""
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    """Numbers that are computed from u and kappa. "integral" is always among them."""

    def __post_init__(self) -> None:
        if not callable(self.source) and np.ndim(self.source):
            raise UsageError(
                "source must be a number, or a function of cells that gives nodal values: an "
                "array would fit one grid only"
            )
        given = self.quantities
        if not isinstance(given, Mapping) or not all(map(callable, given.values())):
            raise UsageError("quantities must map names to functions of u and kappa")
        values = (NO_FLUX if value is None else value for value in self.sides.sides)
        checked = {
            "source": self.source if callable(self.source) else finite(self.source, "source"),
            "boundary": dict(zip(SIDES, values, strict=True)),
            "quantities": {"integral": integral}
            | {check_name(str(k)): f for k, f in given.items()},
        }
        vars(self).update(checked)
        if self.source == 0 and not any(self.sides.sides):
            raise UsageError("with source = 0 and no side of another value than 0, u is always 0")

    @cached_property
    def sides(self) -> Boundary:
        return as_boundary(self.boundary)

    @cached_property
    def _sources(self) -> dict[int, float | Field]:
        return {}

    def source_on(self, cells: int) -> float | Field:
        if cells not in self._sources:
            self._sources[cells] = as_source(self.source, cells)
        return self._sources[cells]

    def load(self, cells: int) -> Field:
        """Return the mass matrix times the source, at all nodes.

        Parameters
        ----------
        cells
            The grid has so many cells a side, and one node more.
        """
        return load_vector(self.source_on(cells), cells)

    @property
    def is_symmetric(self) -> bool:
        return not callable(self.source) and len(set(self.sides.sides)) == 1

    def __str__(self) -> str:
        source = "f(x)" if callable(self.source) else f"{self.source:g}"
        sides = (
            f"{'no flux' if value is None else f'u = {value:g}'} on the {name}"
            for name, value in zip(SIDES, self.sides.sides, strict=True)
        )
        conditions = "u = 0 on its boundary" if self.sides == ZERO else ", ".join(sides)
        return f"-div(kappa grad u) = {source} on the unit square, {conditions}"


DEFAULT = Equation()
