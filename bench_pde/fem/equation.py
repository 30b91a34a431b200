"""The equation that a case poses, and the quantities of its solution."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import finite, is_differentiated
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import NO_FLUX, ZEROS, Boundary, Condition, as_boundary, named_sides
from bench_pde.fem.grid import Field, Grid, as_dimension, as_fields, shape_text
from bench_pde.fem.load import as_term, load_vector, node_volumes
from bench_pde.fem.omitted_dimension import cube_hint, running_for
from bench_pde.fem.operator import one_tensor
from bench_pde.system.files import check_name

Quantity = Callable[[Field, Field], float]

NO_OBSTACLE_ON_CUBES = "an obstacle is not supported on a cube, but only with dimension=2"

_node_volumes = lru_cache(maxsize=16)(node_volumes)


def integral(u: ArrayLike, kappa: object = None, *, dimension: int = 2) -> float:
    """Return the exact integral of a P1 field over the unit square or cube.

    Parameters
    ----------
    u
        The nodal values of the field, of shape (n+1, n+1). If u is a PyTorch tensor that is being
        differentiated, the result is a tensor too.
    kappa
        This argument is ignored. It lets the function serve as a quantity, which is called with u
        and kappa.
    dimension
        The number of axes of one field. With 3, the fields are on the unit cube, and each of their
        shapes has a third axis of n+1 nodes.
    """
    if is_differentiated(u):
        field = one_tensor(u, "u", dimension)
        return (field * field.new_tensor(_node_volumes(Grid.of(field, dimension)))).sum()  # type: ignore[no-any-return]
    u = as_fields(u, "u", dimension)
    if u.ndim != dimension:
        hint = cube_hint(u.shape, dimension)
        raise UsageError(f"u must be one field {shape_text(dimension)}, not {u.shape}{hint}")
    return float(np.vdot(u, _node_volumes(Grid.of(u, dimension))))


def values_of(quantity: Quantity, u: Field, kappa: Field) -> Field:
    """Return a quantity's value for each sample in a batch of u and kappa.

    The quantity receives the fields in float64, and cannot write into them.
    """
    u, kappa = (np.asarray(fields, np.float64).view() for fields in (u, kappa))
    u.flags.writeable = kappa.flags.writeable = False
    with running_for(u.ndim - 1):
        values = np.array([*map(quantity, u, kappa)])
    if values.size != len(u) or values.dtype.kind not in "biuf":
        raise UsageError(f"a quantity must be one real number, not {values[0]!r:.80}")
    return values.astype(np.float64).reshape(len(u))


@dataclass(frozen=True)
class Equation:
    """The parts of the equation that all samples of a problem share.

    The equation is `-div(kappa grad u) = source` on the unit square, or on the unit cube if the
    problem has `dimension = 3`.
    """

    _dimension: ClassVar[int] = 2

    source: float | Callable[[int], ArrayLike] = 1.0
    """The source f, as a number or as a function of `cells` that returns nodal values."""
    boundary: Mapping[str, Condition] = field(default_factory=dict)
    """The boundary conditions, as a dictionary with an entry for some sides.

    The keys are "left" (x1 = 0), "right", "bottom" (x2 = 0) and "top". A number sets the value of u
    on that side (a Dirichlet condition), and so does a function of `cells` that returns the values
    along the side. The text "no-flux" sets a Neumann condition. A side that is not named has u = 0.

    A cube also has the faces "front" (x3 = 0) and "back". The values on a face have the shape
    (n+1, n+1), with the two other axes in their order.
    """
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    """The functions that compute a number from u and kappa, by name.

    The quantity "integral" is always available. A function that has a keyword-only argument
    `dimension` with a default, as `energy` has, is called with `dimension=3` on a cube.
    """
    obstacle: float | Callable[[int], ArrayLike] | None = None
    """A lower bound on u, as a number or as a function of `cells` that returns nodal values.

    The solution is nowhere below the obstacle, and solves the equation where it is above it. Use
    minus infinity where there is no obstacle. Obstacles are not supported on a cube.
    """

    def __post_init__(self) -> None:
        terms = {"source": self.source, "obstacle": self.obstacle}
        # The problem's dimension is not known yet, so the faces of the cube are allowed.
        sides = named_sides(self.boundary, 3)
        for name, value in (terms | {f"the {k} side": v for k, v in sides.items()}).items():
            if not callable(value) and np.ndim(value):  # type: ignore[arg-type]
                raise UsageError(
                    f"{name} must be a number, or a function of cells that gives nodal values: an "
                    "array would fit one grid only"
                )
        checked = as_boundary(sides, 3, needs_value=False)
        for name in (name for name, value in sides.items() if not callable(value)):
            sides[name] = NO_FLUX if (value := getattr(checked, name)) is None else value
        if self.obstacle == -np.inf:
            vars(self)["obstacle"] = terms["obstacle"] = None
        quantities = self.quantities
        if not isinstance(quantities, Mapping) or not all(map(callable, quantities.values())):
            raise UsageError("quantities must map names to functions of u and kappa")
        vars(self).update(
            {k: finite(x, k) for k, x in terms.items() if not callable(x) and x is not None},
            boundary=dict.fromkeys(ZEROS[self._dimension].names, 0.0) | sides,
            quantities={"integral": integral}
            | {check_name(str(k)): f for k, f in quantities.items()},
        )
        with suppress(UsageError):  # What suits only a cube is refused when a square uses it.
            vars(self)["sides"] = as_boundary(self.boundary, self._dimension)

    def in_dimension(self, dimension: int) -> "Equation":
        """Return this equation on the unit square or on the unit cube.

        Parameters
        ----------
        dimension
            The number of coordinates, which is 2 for the square and 3 for the cube.
        """
        if as_dimension(dimension) == self._dimension:
            return self
        kind = CubeEquation if dimension == 3 else Equation
        return kind(self.source, self.boundary, self.quantities, self.obstacle)

    @cached_property
    def sides(self) -> Boundary:
        # These are the boundary conditions after their checks, in the form that the solvers take.
        return as_boundary(self.boundary, self._dimension)

    @cached_property
    def _posed(self) -> dict[int, dict[str, Any]]:
        return {}

    def posed(self, cells: int) -> dict[str, Any]:
        """Return the source, the boundary conditions and the obstacle as arguments for `solve`.

        On a cube, the arguments include `dimension`.

        Parameters
        ----------
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        if cells not in self._posed:
            source = as_term(self.source, cells, "source", self._dimension)
            posed: dict[str, Any] = {"source": source, "boundary": self.sides.on(cells)}
            if self._dimension != 2:
                posed["dimension"] = self._dimension
            if self.obstacle is not None:
                posed["obstacle"] = as_term(self.obstacle, cells, "obstacle")
            self._posed[cells] = posed
        return dict(self._posed[cells])

    def load(self, cells: int) -> Field:
        """Return the load vector, which is the mass matrix times the source, at all nodes.

        Parameters
        ----------
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        return load_vector(self.posed(cells)["source"], cells, self._dimension)

    @property
    def is_symmetric(self) -> bool:
        # The equation is symmetric if all terms are constant, and all sides have one condition.
        parts = (self.source, self.obstacle, *self.sides.sides)
        return not any(map(callable, parts)) and len(set(self.sides.sides)) == 1

    def described(self, varying: Collection[str] = ()) -> str:
        """Return a description of the equation in words.

        Parameters
        ----------
        varying
            The names of the fields that depend on y.
        """

        def term(name: str, letter: str, value: Any) -> str:
            if name in varying or callable(value):
                return f"{letter}(x; y)" if name in varying else f"{letter}(x)"
            return f"{value:g}"

        sides = {
            name: "no flux" if value is None else f"u = {term('boundary_values', 'g', value)}"
            for name, value in zip(self.sides.names, self.sides.sides, strict=True)
        }
        parts = [f"{text} on the {name}" for name, text in sides.items()]
        parts = [f"{sides['left']} on its boundary"] if self.sides.is_zero else parts
        if self.obstacle is not None or "obstacle" in varying:
            parts.append(f"above the obstacle {term('obstacle', 'psi', self.obstacle)}")
        source = term("source", "f", self.source)
        domain = "square" if self._dimension == 2 else "cube"
        return f"-div(kappa grad u) = {source} on the unit {domain}, {', '.join(parts)}"

    def __str__(self) -> str:
        return self.described()


class CubeEquation(Equation):
    """An `Equation` of a problem that has `dimension = 3`."""

    _dimension = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.obstacle is not None:
            raise UsageError(NO_OBSTACLE_ON_CUBES)
        vars(self)["quantities"] = {
            name: told_dimension(quantity, 3) for name, quantity in self.quantities.items()
        }


def told_dimension(quantity: Quantity, dimension: int) -> Quantity:
    """Return a quantity that gets `dimension=3` on a cube, if it has such a keyword argument."""
    if dimension == 2 or "dimension" not in (getattr(quantity, "__kwdefaults__", None) or ()):
        return quantity
    return partial(quantity, dimension=dimension)  # type: ignore[call-arg]


def ignores_kappa(quantity: Quantity) -> bool:
    """Return whether a quantity is known not to read kappa, which holds for the integral."""
    return getattr(quantity, "func", quantity) is integral


DEFAULT = Equation()
# This is the default equation in each dimension.
DEFAULTS = {2: DEFAULT, 3: CubeEquation()}
