"""Not the paper's: `cookie-variable` as release 0.1 defined it, with a narrow range of radii."""

import math

from bench_pde import Field, Problem, disc_field


class CookieVariable(Problem):
    revision = 1
    _stored_as = "cookie-variable"
    standard_p = (32, 128)

    def check(self, p: int) -> None:
        if 2 * math.isqrt(p // 2) ** 2 != p:
            raise ValueError("p must be twice a square, such as 18, 32 or 128")

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = disc_field((y[::2] + 1) / 2, 0.28 + 0.08 * y[1::2], cells)
        kappa += 0.1
        return kappa
