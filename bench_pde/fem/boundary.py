"""The four sides of the square, and the value of u on those that have one."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench_pde.arguments import finite
from bench_pde.errors import UsageError, choose
from bench_pde.fem.grid import Field

# Left is x1 = 0, and bottom is x2 = 0.
SIDES = ("left", "right", "bottom", "top")
NO_FLUX = "no-flux"


@dataclass(frozen=True)
class Boundary:
    """None is a side whose nodes are unknowns, like those inside."""

    left: float | None = 0.0
    right: float | None = 0.0
    bottom: float | None = 0.0
    top: float | None = 0.0

    @cached_property
    def sides(self) -> tuple[float | None, ...]:
        return self.left, self.right, self.bottom, self.top

    @cached_property
    def fixed(self) -> tuple[int, ...]:
        """For each side, 1 if it has a value and 0 if not."""
        return tuple(int(value is not None) for value in self.sides)

    def centred(self) -> tuple[float, "Boundary"]:
        """The middle of its values, and itself less that. A constant solves the equation."""
        if not any(self.sides):
            return 0.0, self
        known = [value for value in self.sides if value is not None]
        middle = (min(known) + max(known)) / 2
        return middle, Boundary(*(v if v is None else v - middle for v in self.sides))

    def tightening(self, contrast: float) -> float:
        """What a solver's tolerance is multiplied by, at this ratio of kappa's extremes.

        Sides of different values pull hardest where kappa is large. Against that load, a residual
        where kappa is small would pass too soon.
        """
        return max(contrast**-0.5, 1e-4) if any(self.centred()[1].sides) else 1.0

    def unknowns(self, cells: int) -> tuple[slice, slice]:
        left, right, bottom, top = self.fixed
        return slice(left, cells + 1 - right), slice(bottom, cells + 1 - top)

    def values(self, cells: int) -> Field:
        """u on the fixed sides, and 0 elsewhere. A corner between two values has their mean."""
        return self.impose(np.zeros((cells + 1, cells + 1)))

    def impose(self, u: Field) -> Field:
        """Write those values into fields (..., n+1, n+1), and return them."""
        lines = (u[..., 0, :], u[..., -1, :], u[..., 0], u[..., -1])
        for line, value in zip(lines, self.sides, strict=True):
            if value is not None:
                line[:] = value
        for i, across in ((0, self.left), (-1, self.right)):
            for j, along in ((0, self.bottom), (-1, self.top)):
                if across is not None and along is not None:
                    u[..., i, j] = (across + along) / 2
        return u


# As callers give them: for some sides, a number or "no-flux".
Conditions = Mapping[str, float | str] | Boundary | None

ZERO = Boundary()
# Of data from elsewhere, no side is known.
UNKNOWN = Boundary(None, None, None, None)


def _condition(side: str, value: object) -> float | None:
    if not isinstance(value, str):
        return finite(value, f'the {side} side, if not "{NO_FLUX}",')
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
            f'boundary has no fixed side: with "{NO_FLUX}" on all four, u is not determined. Give '
            "one side a value."
        )
    return boundary
