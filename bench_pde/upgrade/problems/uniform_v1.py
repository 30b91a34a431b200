"""Not the paper's: `uniform` as release 0.1 defined it, without the lowest mode."""

from bench_pde import Field, Problem, sine_field


class Uniform(Problem):
    revision = 1
    _stored_as = "uniform"
    standard_p = (10, 50, 100, 200)
    affine = True

    def coefficient(self, y: Field, cells: int) -> Field:
        kappa = sine_field(y, cells, offset=2)
        kappa += 1
        return kappa
