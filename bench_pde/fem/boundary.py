"""The boundary conditions on the sides of the square, or on the faces of the cube.

The code calls a face a side too. Sides 2a and 2a + 1 are the two ends of axis a. A side is fixed if
it has a Dirichlet condition, and free if it has no flux.
"""

import functools
import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import finite
from bench_pde.errors import UsageError, choose
from bench_pde.fem.grid import Field, Grid, as_fields

# The left side is x1 = 0, the bottom is x2 = 0, and the front is x3 = 0.
SIDES = ("left", "right", "bottom", "top")
CUBE_SIDES = (*SIDES, "front", "back")
NO_FLUX = "no-flux"

# A side's condition is one value, the values at its nodes in row-major order, or a function of
# cells that returns either. It is None if the side has no flux.
Side = float | tuple[float, ...] | Callable[[int], Any] | None
Index = tuple[Any, ...]


def _index(sides: tuple[int, ...], axes: list[int]) -> Index:
    """Return the index of the nodes that lie on all of these sides, in an array with these axes."""
    ends = {side // 2: -(side % 2) for side in sides}
    return (..., *(ends.get(axis, slice(None)) for axis in axes))


@functools.cache
def side_indices(dimension: int) -> tuple[Index, ...]:
    """Return, for each side, the index that selects its nodes from fields of this dimension."""
    return tuple(_index((side,), [*range(dimension)]) for side in range(2 * dimension))


@functools.cache
def _junctions(fixed: tuple[int, ...]) -> list[tuple[Index, list[tuple[int, Index]]]]:
    """Return the places where Dirichlet sides meet, with the edges of a cube before its corners.

    Each place comes as its index in a field, and the number of each side with its index there.
    """
    axes, junctions = [*range(len(fixed) // 2)], []
    fixed_sides = [side for side, is_fixed in enumerate(fixed) if is_fixed]
    for count in range(2, len(axes) + 1):
        for sides in itertools.combinations(fixed_sides, count):
            if len({side // 2 for side in sides}) == count:
                within = [
                    (side, _index(sides, [a for a in axes if a != side // 2])[1:]) for side in sides
                ]
                junctions.append((_index(sides, axes), within))
    return junctions


@dataclass(frozen=True)
class Boundary:
    """The condition on each side of the square. The nodes of a side with None are unknowns."""

    dimension: ClassVar[int] = 2
    names: ClassVar[tuple[str, ...]] = SIDES

    left: Side = 0.0
    right: Side = 0.0
    bottom: Side = 0.0
    top: Side = 0.0

    @cached_property
    def sides(self) -> tuple[Side, ...]:
        """The conditions, in the order of `names`."""
        return tuple(getattr(self, name) for name in self.names)

    @cached_property
    def fixed(self) -> tuple[int, ...]:
        """For each side, 1 if it has a Dirichlet condition and 0 if it has no flux."""
        return tuple(int(value is not None) for value in self.sides)

    @property
    def is_zero(self) -> bool:
        """Whether u is 0 on every side."""
        return self.sides.count(0.0) == len(self.sides)

    def on(self, cells: int) -> Self:
        """Return these conditions with their functions evaluated for a grid of `cells` cells.

        Raises UsageError if the nodal values of a side do not fit that grid.
        """
        if not any(callable(side) or isinstance(side, tuple) for side in self.sides):
            return self
        evaluated = type(self)(*(side(cells) if callable(side) else side for side in self.sides))
        axes = self.dimension - 1
        for name, side in zip(self.names, evaluated.sides, strict=True):
            if isinstance(side, tuple) and len(side) != (cells + 1) ** axes:
                own = round(len(side) ** (1 / axes))
                has, needs = (" x ".join([str(count)] * axes) for count in (own, cells + 1))
                raise UsageError(f"the {name} side has {has} values, but {needs} nodes")
        return evaluated

    def side_values(self, cells: int) -> list[Any]:
        """Return, for each side, None, a number, or an array of u's values at the side's nodes.

        The grid of `cells` cells may be a coarser level than that of the sides' own nodal values.
        """
        values = []
        for side in self.sides:
            value = side(cells) if callable(side) else side
            if isinstance(value, tuple):
                level = Grid(cells, self.dimension - 1)
                own = level.with_cells(round(len(value) ** (1 / level.dimension)) - 1)
                value = level.subsample(np.array(value).reshape(own.shape))
            values.append(value)
        return values

    def taken_from(self, field: Field) -> Self:
        """Return conditions that fix the same sides, to the values that `field` has there."""
        pairs = zip(side_indices(self.dimension), self.fixed, strict=True)
        return type(self)(
            *(tuple(field[at].ravel().tolist()) if fixed else None for at, fixed in pairs)
        )

    def with_value(self, value: float) -> Self:
        """Return conditions that fix the same sides, all to one value."""
        return type(self)(*(value if fixed else None for fixed in self.fixed))

    def centred(self) -> tuple[float, Self]:
        """Return the middle of the Dirichlet values' range, and the conditions minus that middle.

        The solution for the centred conditions is u minus the middle. Call `on` first.
        """
        if not any(self.sides):
            return 0.0, self
        sides: tuple[Any, ...] = self.sides
        values = [
            side if isinstance(side, tuple) else (side,) for side in sides if side is not None
        ]
        middle = (min(map(min, values)) + max(map(max, values))) / 2

        def shifted(side: Any) -> Side:
            if isinstance(side, tuple):
                return tuple(x - middle for x in side) if {*side} != {middle} else 0.0
            return float(side - middle)

        return middle, type(self)(*(None if side is None else shifted(side) for side in sides))

    def unknowns(self, cells: int) -> Any:
        """Return the index that selects the nodes which lie on no Dirichlet side."""
        ends = zip(self.fixed[::2], self.fixed[1::2], strict=True)
        return tuple(slice(first, cells + 1 - last) for first, last in ends)

    def has_unknowns(self, cells: int) -> bool:
        """Return whether a grid of `cells` cells has a node that lies on no Dirichlet side."""
        return cells > 1 or all(nodes.start < nodes.stop for nodes in self.unknowns(cells))

    def values(self, cells: int) -> Field:
        """Return a field that has the Dirichlet values on their sides, and is 0 elsewhere."""
        return self.impose(np.zeros(Grid(cells, self.dimension).shape))

    def impose(self, u: Field) -> Field:
        """Write the Dirichlet values into one or more fields, in place, and return the fields.

        A node at which Dirichlet sides meet gets the mean of their values.
        """
        values = self.side_values(u.shape[-1] - 1)
        for at, value in zip(side_indices(self.dimension), values, strict=True):
            if value is not None:
                u[at] = value
        for at, sides in _junctions(self.fixed):
            total: Any = 0.0
            for side, within in sides:
                value = values[side]
                total = total + (value[within] if isinstance(value, np.ndarray) else value)
            u[at] = total / len(sides)
        return u

    def mask(self, cells: int) -> Field:
        """Return a boolean field that is true on the Dirichlet sides."""
        return self.with_value(1.0).values(cells) > 0


@dataclass(frozen=True)
class CubeBoundary(Boundary):
    """The condition on each face of the cube."""

    dimension: ClassVar[int] = 3
    names: ClassVar[tuple[str, ...]] = CUBE_SIDES

    front: Side = 0.0
    back: Side = 0.0


def tightening(contrast: float) -> float:
    """Return the factor on a solver's tolerance for Dirichlet values that differ from each other.

    Such values put their largest load where kappa is large. Measured against that load, a residual
    where kappa is small would pass too soon.
    """
    return float(max(contrast**-0.5, 1e-4))


# A caller gives values or "no-flux" for some of the sides.
Condition = ArrayLike | str | Callable[[int], ArrayLike]
Conditions = Mapping[str, Condition] | Boundary | None

ZERO = Boundary()
ZEROS = {2: ZERO, 3: CubeBoundary()}
# For imported data, the value of u is known on no side.
UNKNOWN = Boundary(None, None, None, None)
UNKNOWNS = {2: UNKNOWN, 3: CubeBoundary(*[None] * 6)}


def _dirichlet_values(side: str, value: Any, dimension: int) -> Side:
    """Check a caller's values for one side, and return them as a number or a tuple of numbers."""
    name = f'the {side} side, if not "{NO_FLUX}",'
    if not (isinstance(value, list | tuple) or np.ndim(value)):
        return finite(value, name)
    if dimension == 2:
        return tuple(finite(item, f"each value of {name}") for item in value) or finite(value, name)
    face = as_fields(value, name)
    if face.ndim != 2 or not np.isfinite(face).all():
        raise UsageError(f"{name} must be a number, or one array (n+1, n+1) of finite numbers")
    return tuple(face.ravel().tolist())


def _condition(side: str, value: Any, dimension: int) -> Side:
    """Check a caller's condition for one side, and return it as `Boundary` holds it."""
    if callable(value):
        return functools.cache(lambda cells: _dirichlet_values(side, value(cells), dimension))
    if not isinstance(value, str):
        return _dirichlet_values(side, value, dimension)
    if not re.fullmatch(r"\s*no[-_ ]?flux\s*", value, re.IGNORECASE):
        raise UsageError(f'the {side} side must be a number or "{NO_FLUX}", not {value!r:.80}')
    return None


def named_sides(conditions: object, dimension: int) -> dict[str, Any]:
    """Return a caller's unchecked conditions under the standard names of their sides."""
    if conditions is None or isinstance(conditions, Boundary):
        pairs = zip(conditions.names, conditions.sides, strict=True) if conditions else ()
        return {side: NO_FLUX if value is None else value for side, value in pairs}
    if not isinstance(conditions, Mapping):
        example = f'{{"left": 1.0, "top": "{NO_FLUX}"}}'
        raise UsageError(f"boundary must name its sides, as in {example}, not {conditions!r:.80}")
    names = ZEROS[dimension].names
    for side in conditions:
        if str(side).strip().lower() in CUBE_SIDES[len(names) :]:
            raise UsageError(
                f"'{side}' is a face of the cube, but the dimension is 2. The square has the sides "
                f"{', '.join(names)}. For the cube, set the dimension to 3."
            )
    named = {choose("side", str(side), names): value for side, value in conditions.items()}
    if len(named) < len(conditions):
        raise UsageError(f"boundary names a side twice: {', '.join(map(str, conditions))}")
    return named


def as_boundary(conditions: object, dimension: int = 2, *, needs_value: bool = True) -> Boundary:
    """Check a caller's boundary conditions, and return them. A side that is not named has u = 0.

    With `needs_value`, at least one side must have a Dirichlet condition.
    """
    zero = ZEROS[dimension]
    if conditions is None or isinstance(conditions, Boundary):
        boundary = conditions or zero
        if boundary.dimension != dimension:
            raise UsageError(
                f"boundary has {boundary.dimension} dimensions, but kappa has {dimension}"
            )
    else:
        named = named_sides(conditions, dimension)
        boundary = type(zero)(
            **{side: _condition(side, value, dimension) for side, value in named.items()}
        )
    if needs_value and not any(boundary.fixed):
        raise UsageError(
            f'boundary has no Dirichlet condition: with "{NO_FLUX}" on all '
            f"{'four' if dimension == 2 else 'six'} sides, u is not determined. Give one "
            "side a value."
        )
    return boundary
