"""Eight discs that conduct poorly, around a square that is heated.

It is the cookies benchmark of UM-Bridge.
Its quantity `centre` is the integral of u over the heated square in the middle.
"""

from functools import cache

import numpy as np

from bench_pde import Equation, Field, Problem

# The centres and the radius are whole hundredths, so that a node that lies exactly on a circle
# counts as outside on every platform.
CENTRES = ((20, 20), (50, 20), (80, 20), (20, 50), (80, 50), (20, 80), (50, 80), (80, 80))
RADIUS = 13


@cache
def heated(cells: int) -> Field:
    """Return the fraction of the square around each node that lies in [0.4, 0.6] x [0.4, 0.6]."""
    share = np.clip(
        cells / 10 + 0.5 - np.abs(np.arange(cells + 1) - cells / 2), 0, min(cells / 5, 1)
    )
    return np.outer(share, share)


@cache
def disc_numbers(cells: int) -> Field:
    """Return the number of the disc (1 to 8) in which each node lies, or 0 outside the discs."""
    x, numbers = 100 * np.arange(cells + 1), np.zeros((cells + 1, cells + 1), np.uint8)
    for number, (a, b) in enumerate(CENTRES, 1):
        squared_distance = (x[:, None] - a * cells) ** 2 + (x - b * cells) ** 2
        numbers[squared_distance < (RADIUS * cells) ** 2] = number
    return numbers


def centre(u: Field, kappa: Field) -> float:
    """Return the integral of u over the heated square."""
    cells = len(u) - 1
    return float(np.vdot(heated(cells), u)) / cells**2


class CookieSoft(Problem):
    revision = 1
    standard_p = (8,)
    affine = True
    equation = Equation(source=lambda cells: 100 * heated(cells), quantities={"centre": centre})

    def check(self, p: int) -> None:
        if p != len(CENTRES):
            raise ValueError("p must be 8")

    def coefficient(self, y: Field, cells: int) -> Field:
        return np.append(1, 0.405 + 0.395 * y)[disc_numbers(cells)]
