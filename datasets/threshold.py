"""Two materials whose conductivities differ by a factor of 4: the FNO paper's Darcy problem."""

import math

import numpy as np

from bench_pde import Field, Problem, cosine_field


class Threshold(Problem):
    revision = 1
    distribution = "normal"
    standard_p = (4096,)

    def check(self, p: int) -> None:
        if math.isqrt(p) ** 2 != p or p < 4:
            raise ValueError("p must be a square of at least 4, such as 64 or 4096")

    def coefficient(self, y: Field, cells: int) -> Field:
        return np.where(cosine_field(y, cells, tau=3) > 0, 12.0, 3.0)
