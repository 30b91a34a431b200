"""The four sides of the square, and the value of u on those that have one."""

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import finite
from bench_pde.errors import UsageError, choose
from bench_pde.fem.grid import Field

# Left is x1 = 0, and bottom is x2 = 0.
SIDES = ("left", "right", "bottom", "top")
LINES: tuple[Any, ...] = (np.s_[..., 0, :], np.s_[..., -1, :], np.s_[..., 0], np.s_[..., -1])
NO_FLUX = "no-flux"

# One value, those at its nodes, or a function of cells that gives either.
Side = float | tuple[float, ...] | Callable[[int], Any] | None


@dataclass(frozen=True)
class Boundary:
    """None is a side whose nodes are unknowns, like those inside."""

    left: Side = 0.0
    right: Side = 0.0
    bottom: Side = 0.0
    top: Side = 0.0

    @cached_property
    def sides(self) -> tuple[Side, ...]:
        return self.left, self.right, self.bottom, self.top

    @cached_property
    def fixed(self) -> tuple[int, ...]:
        """For each side, 1 if it has a value and 0 if not."""
        return tuple(int(value is not None) for value in self.sides)

    def on(self, cells: int) -> "Boundary":
        """With its functions evaluated. Nodal values must be those of this grid."""
        if not any(callable(side) or isinstance(side, tuple) for side in self.sides):
            return self
        found = Boundary(*(side(cells) if callable(side) else side for side in self.sides))
        for name, side in zip(SIDES, found.sides, strict=True):
            if isinstance(side, tuple) and len(side) != cells + 1:
                raise UsageError(f"the {name} side has {len(side)} values, but {cells + 1} nodes")
        return found

    def lines(self, cells: int) -> list[Any]:
        """For each side None, a number, or its values on this grid or level."""
        found = (side(cells) if callable(side) else side for side in self.sides)
        return [np.array(v[:: (len(v) - 1) // cells]) if isinstance(v, tuple) else v for v in found]

    def taken_from(self, field: Field) -> "Boundary":
        """The same sides are fixed, to the values that the field has there."""
        pairs = zip(LINES, self.fixed, strict=True)
        return Boundary(*(tuple(field[at].tolist()) if fixed else None for at, fixed in pairs))

    def centred(self) -> tuple[float, "Boundary"]:
        """After `on`: the middle of its values, and itself less that, which solves alike."""
        if not any(self.sides):
            return 0.0, self
        sides: tuple[Any, ...] = self.sides
        known = [x for v in sides if v is not None for x in (v if isinstance(v, tuple) else [v])]
        middle = (min(known) + max(known)) / 2

        def shifted(side: Any) -> Side:
            if isinstance(side, tuple):
                return tuple(x - middle for x in side) if {*side} != {middle} else 0.0
            return float(side - middle)

        return middle, Boundary(*(None if side is None else shifted(side) for side in sides))

    def unknowns(self, cells: int) -> tuple[slice, slice]:
        left, right, bottom, top = self.fixed
        return slice(left, cells + 1 - right), slice(bottom, cells + 1 - top)

    def values(self, cells: int) -> Field:
        """u on the fixed sides, and 0 elsewhere. A corner between two values has their mean."""
        return self.impose(np.zeros((cells + 1, cells + 1)))

    def impose(self, u: Field) -> Field:
        """Write those values into fields (..., n+1, n+1), and return them."""
        lines = self.lines(u.shape[-1] - 1)
        for at, line in zip(LINES, lines, strict=True):
            if line is not None:
                u[at] = line
        for i, across in zip((0, -1), lines[:2], strict=True):
            for j, along in zip((0, -1), lines[2:], strict=True):
                if across is not None and along is not None:
                    u[..., i, j] = (_end(across, j) + _end(along, i)) / 2
        return u

    def mask(self, cells: int) -> Field:
        """True on the fixed sides."""
        return Boundary(*(1.0 if one else None for one in self.fixed)).values(cells) > 0


def tightening(contrast: float) -> float:
    """What a solver's tolerance is multiplied by, if the sides' values differ.

    They pull hardest where kappa is large. Against that load, a residual where kappa is small
    would pass too soon.
    """
    return float(max(contrast**-0.5, 1e-4))


def _end(line: Any, index: int) -> Any:
    return line[index] if isinstance(line, np.ndarray) else line


# As callers give them: for some sides, values or "no-flux".
Condition = ArrayLike | str | Callable[[int], ArrayLike]
Conditions = Mapping[str, Condition] | Boundary | None

ZERO = Boundary()
# Of data from elsewhere, no side is known.
UNKNOWN = Boundary(None, None, None, None)


def _values(side: str, value: Any) -> Side:
    name = f'the {side} side, if not "{NO_FLUX}",'
    if isinstance(value, list | tuple) or np.ndim(value):
        return tuple(finite(one, f"each value of {name}") for one in value) or finite(value, name)
    return finite(value, name)


def _condition(side: str, value: Any) -> Side:
    if callable(value):
        return functools.cache(lambda cells: _values(side, value(cells)))
    if not isinstance(value, str):
        return _values(side, value)
    if not re.fullmatch(r"\s*no[-_ ]?flux\s*", value, re.IGNORECASE):
        raise UsageError(f'the {side} side must be a number or "{NO_FLUX}", not {value!r:.80}')
    return None


def as_boundary(given: object, *, needs_value: bool = True) -> Boundary:
    """From sides' names and their conditions. A side that is not named has u = 0."""
    if given is None or isinstance(given, Boundary):
        boundary = given or ZERO
    elif isinstance(given, Mapping):
        named = {choose("side", str(side), SIDES): value for side, value in given.items()}
        if len(named) < len(given):
            raise UsageError(f"boundary names a side twice: {', '.join(map(str, given))}")
        boundary = Boundary(**{side: _condition(side, value) for side, value in named.items()})
    else:
        example = f'{{"left": 1.0, "top": "{NO_FLUX}"}}'
        raise UsageError(f"boundary must name its sides, as in {example}, not {given!r:.80}")
    if needs_value and not any(boundary.fixed):
        raise UsageError(
            f'boundary has no Dirichlet condition: with "{NO_FLUX}" on all four sides, u is not '
            "determined. Give one side a value."
        )
    return boundary
