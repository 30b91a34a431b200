"""A smooth field: 1 plus sine modes with uniform weights that decay like k^-2."""

from bench_pde import Field, Problem, sine_field


class Uniform(Problem):
    revision = 1
    standard_p = (10, 50, 100, 200)
    affine = True

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = sine_field(y, cells)
        kappa += 1
        return kappa
