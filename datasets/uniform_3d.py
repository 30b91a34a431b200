"""A smooth field on the cube: 1 plus sine modes with uniform weights that decay like k^-2."""

from bench_pde import Field, Problem, sine_field


class UniformCube(Problem):
    revision = 1
    dimension = 3
    standard_p = (100,)
    affine = True

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = sine_field(y, cells, dimension=3)
        kappa += 1
        return kappa
