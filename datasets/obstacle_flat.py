"""A membrane that sags onto a flat floor, with the smooth field of `uniform`.

It is from Eigel, Heiß and Schütte's paper on obstacle problems, arXiv 2504.05026.
"""

from bench_pde import Equation, Field, Problem, sine_field


class ObstacleFlat(Problem):
    revision = 1
    standard_p = (10, 50)
    affine = True
    equation = Equation(source=-1.0, obstacle=-0.035)

    def coefficient(self, y: Field, cells: int) -> Field:
        return 1 + sine_field(y, cells)
