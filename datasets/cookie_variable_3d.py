"""A lattice of balls in the cube, each with its own conductivity and radius."""

import math

from bench_pde import Field, Problem, disc_field


class CookieVariableCube(Problem):
    revision = 1
    dimension = 3
    standard_p = (16,)

    def check(self, p: int) -> None:
        if 2 * round(math.cbrt(p // 2)) ** 3 != p:
            raise ValueError("p must be twice a cube, such as 16, 54 or 128")

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = disc_field((y[::2] + 1) / 2, 0.25 + 0.2 * y[1::2], cells, dimension=3)
        kappa += 0.1
        return kappa
