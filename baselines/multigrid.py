"""Our multigrid solver, which makes the data.

At its default tolerance it is the unit of cost, and its error is the floor.
"""

from pydantic import PositiveFloat

from bench_pde import Baseline, Field, solve_many


class Multigrid(Baseline):
    track = "solver"

    class Options(Baseline.Options):
        tolerance: PositiveFloat = 1e-10

    def predict(self, y: Field, kappa: Field) -> Field:
        task = self.task
        return solve_many(kappa, self.options.tolerance, threads=task.threads, **task.posed)
