"""The four sides of the square, and the value of u on those that have one."""

from dataclasses import dataclass

import numpy as np

from bench_pde.fem.grid import Field

# Left is x1 = 0, and bottom is x2 = 0.
SIDES = ("left", "right", "bottom", "top")


@dataclass(frozen=True)
class Boundary:
    """None is a side whose nodes are unknowns, like those inside."""

    left: float | None = 0.0
    right: float | None = 0.0
    bottom: float | None = 0.0
    top: float | None = 0.0

    @property
    def sides(self) -> tuple[float | None, ...]:
        return self.left, self.right, self.bottom, self.top

    @property
    def fixed(self) -> tuple[int, ...]:
        """For each side, 1 if it has a value and 0 if not."""
        return tuple(int(value is not None) for value in self.sides)

    def unknowns(self, cells: int) -> tuple[slice, slice]:
        left, right, bottom, top = self.fixed
        return slice(left, cells + 1 - right), slice(bottom, cells + 1 - top)

    def values(self, cells: int) -> Field:
        """u on the fixed sides, and 0 elsewhere. A corner between two values has their mean."""
        u = np.zeros((cells + 1, cells + 1))
        for line, value in zip((u[0], u[-1], u[:, 0], u[:, -1]), self.sides, strict=True):
            line += value or 0
        for i, across in ((0, self.left), (-1, self.right)):
            for j, along in ((0, self.bottom), (-1, self.top)):
                u[i, j] /= 1 + (across is not None and along is not None)
        return u


ZERO = Boundary()
# Of data from elsewhere, no side is known.
UNKNOWN = Boundary(None, None, None, None)
