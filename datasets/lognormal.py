"""A smooth field: the exponential of sine modes with normal weights that decay like k^-2."""

import numpy as np

from bench_pde import Field, Problem, sine_field


class Lognormal(Problem):
    revision = 1
    distribution = "normal"
    standard_p = (10, 50, 100, 200)

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = sine_field(y, cells)
        np.exp(kappa, out=kappa)
        return kappa
