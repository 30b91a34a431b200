"""The solver that a problem brings as its method `solve`, which makes that problem's data.

Its time for one sample is the unit of cost for such a problem, and its error is the discretisation
error. It takes the place of `multigrid` there. On any other problem, it is the benchmark's solver.
"""

from bench_pde import Baseline, Field


class OwnSolver(Baseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("y",)
    track = "solver"
    assumes_darcy = False

    def predict(self, y: Field, kappa: Field) -> Field:
        return self.task.case.solve(y, self.task.cells, threads=self.task.threads)
