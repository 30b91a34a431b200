"""A lattice of balls of fixed radius in the cube, each with its own conductivity."""

import math
from fractions import Fraction

from bench_pde import Field, Problem, disc_field


class CookieFixedCube(Problem):
    revision = 1
    dimension = 3
    standard_p = (8,)
    affine = True

    def check(self, p: int) -> None:
        if round(math.cbrt(p)) ** 3 != p:
            raise ValueError("p must be a cube, such as 8, 27 or 64")

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = disc_field((y + 1) / 2, [Fraction(3, 10)] * len(y), cells, dimension=3)
        kappa += 0.1
        return kappa
