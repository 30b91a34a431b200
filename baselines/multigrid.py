"""The benchmark's multigrid solver, which makes the data.

At the default tolerance, its time for one sample is the unit of cost, called a solve, and its error
is the discretisation error. The variants multigrid-1e-4, multigrid-1e-2 and multigrid-1e-1 stop at
those tolerances, and multigrid-once stops after one iteration. The solver divides a batch among the
job's threads.
"""

from typing import Any

from pydantic import PositiveFloat

from bench_pde import Baseline, Field, solve_many


class Multigrid(Baseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("fields",)
    track = "solver"

    class Options(Baseline.Options):
        tolerance: PositiveFloat = 1e-10
        """The relative residual at which the solver stops."""

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        posed: dict[str, Any] = self.task.posed | fields
        return solve_many(kappa, self.options.tolerance, threads=self.task.threads, **posed)
