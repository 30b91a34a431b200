"""Two finely mixed materials whose conductivities differ by a factor of 6."""

import math

import numpy as np

from bench_pde import Field, Problem, cosine_field


class ThresholdRough(Problem):
    revision = 1
    distribution = "normal"
    standard_p = (4096,)

    def check(self, p: int) -> None:
        if math.isqrt(p) ** 2 != p or p < 4:
            raise ValueError("p must be a square of at least 4, such as 64 or 4096")

    def coefficient(self, y: Field, cells: int) -> Field:
        return np.where(cosine_field(y, cells, tau=20) > 0, 12.0, 2.0)
