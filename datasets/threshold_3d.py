"""Two materials in the cube, whose conductivities differ by a factor of 4."""

import math

import numpy as np

from bench_pde import Field, Problem, cosine_field


class ThresholdCube(Problem):
    revision = 1
    dimension = 3
    distribution = "normal"
    standard_p = (4096,)

    def check(self, p: int) -> None:
        if round(math.cbrt(p)) ** 3 != p or p < 8:
            raise ValueError("p must be a cube of at least 8, such as 64 or 4096")

    def coefficient(self, y: Field, cells: int) -> Field:
        return np.where(cosine_field(y, cells, tau=3, power=1.25, dimension=3) > 0, 12.0, 3.0)
