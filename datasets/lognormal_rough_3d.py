"""A rough field on the cube: the exponential of a Gaussian field of variance 1."""

import math

import numpy as np

from bench_pde import Field, Problem, cosine_field


class LognormalRoughCube(Problem):
    revision = 1
    dimension = 3
    distribution = "normal"
    standard_p = (4096,)

    def check(self, p: int) -> None:
        if round(math.cbrt(p)) ** 3 != p or p < 8:
            raise ValueError("p must be a cube of at least 8, such as 64 or 4096")

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = cosine_field(y, cells, tau=10, power=1.25, dimension=3)
        np.exp(kappa, out=kappa)
        return kappa
