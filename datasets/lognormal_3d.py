"""A smooth field on the cube: the exponential of sine modes with normal weights."""

import numpy as np

from bench_pde import Field, Problem, sine_field


class LognormalCube(Problem):
    revision = 1
    dimension = 3
    distribution = "normal"
    standard_p = (100,)

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = sine_field(y, cells, dimension=3)
        np.exp(kappa, out=kappa)
        return kappa
