"""A lattice of discs of fixed radius, each with its own conductivity."""

import math
from fractions import Fraction

from bench_pde import Field, Problem, disc_field


class CookieFixed(Problem):
    revision = 1
    standard_p = (16, 64)
    affine = True

    def check(self, p: int) -> None:
        if math.isqrt(p) ** 2 != p:
            raise ValueError("p must be a square, such as 9, 16 or 64")

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = disc_field((y + 1) / 2, [Fraction(3, 10)] * len(y), cells)
        kappa += 0.1
        return kappa
