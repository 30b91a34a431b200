"""Not the paper's: `lognormal` as release 0.1 defined it, without the lowest mode."""

import numpy as np

from bench_pde import Field, Problem, sine_field


class Lognormal(Problem):
    revision = 1
    _stored_as = "lognormal"
    distribution = "normal"
    standard_p = (10, 50, 100, 200)

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = sine_field(y, cells, offset=2)
        np.exp(kappa, out=kappa)
        return kappa
