"""-div(kappa (1 + u^2) grad u) = 20, with u = 0 on the boundary, by fixed-point iteration."""

import numpy as np

import bench_pde
from bench_pde import Equation, Problem, cosine_field


class Nonlinear(Problem):
    """A plate that conducts heat better where it is hotter."""

    standard_p = (9,)
    equation = Equation(source=20.0)

    def coefficient(self, y, cells):
        return np.exp(cosine_field(y, cells, tau=3))

    def solve(self, y, cells):
        kappa, u = self.coefficient(y, cells), np.zeros((cells + 1, cells + 1))
        for _ in range(100):
            previous = u
            u = bench_pde.solve(kappa * (1 + u**2), source=self.equation.source, start=previous)
            if np.abs(u - previous).max() < 1e-8 * u.max():
                return u
        raise RuntimeError("the fixed-point iteration does not converge")
