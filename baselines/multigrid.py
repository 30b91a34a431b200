"""Our multigrid solver, which makes the data.

At its default tolerance it is the unit of cost, and its error is the floor. The variants
multigrid-1e-4, -1e-2, -1e-1 and -once (one iteration) stop early. It shares a batch out among the
job's threads.
"""

from typing import Any

from pydantic import PositiveFloat

from bench_pde import Baseline, Field, solve_many


class Multigrid(Baseline):
    revision = 1
    inputs = ("fields",)
    track = "solver"

    class Options(Baseline.Options):
        """
        tolerance: Of the relative residual. The H1 error is far smaller.
        """

        tolerance: PositiveFloat = 1e-10

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        posed: dict[str, Any] = self.task.posed | fields
        return solve_many(kappa, self.options.tolerance, threads=self.task.threads, **posed)
