"""A lattice of discs, each with its own conductivity and radius."""

import math

from bench_pde import Field, Problem, disc_field


class CookieVariable(Problem):
    revision = 1
    standard_p = (32, 128)

    def check(self, p: int) -> None:
        if 2 * math.isqrt(p // 2) ** 2 != p:
            raise ValueError("p must be twice a square, such as 18, 32 or 128")

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = disc_field((y[::2] + 1) / 2, 0.25 + 0.2 * y[1::2], cells)
        kappa += 0.1
        return kappa
