"""A membrane that sags onto a flat floor whose height is the last parameter.

The other parameters give kappa, as in the problem `uniform`. The problem is from Eigel, Heiß and
Schütte, arXiv 2504.05026.
"""

from bench_pde import Equation, Field, Problem, sine_field


class ObstacleHeight(Problem):
    revision = 1
    standard_p = (11, 51)
    affine = True
    equation = Equation(source=-1.0)

    def check(self, p: int) -> None:
        if p < 2:
            raise ValueError("p must be at least 2")

    def coefficient(self, y: Field, cells: int) -> Field:
        return 1 + sine_field(y[:-1], cells)

    def obstacle(self, y: Field, cells: int) -> float:
        return float(-0.035 + 0.01 * y[-1])
