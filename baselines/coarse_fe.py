"""The solver on a coarser grid.

It gives the Galerkin solution on that level, prolonged to the suite's grid. In quick, full and hard
it takes one iteration, and coarse-fe-4 is two levels down.
"""

from typing import Any

from pydantic import PositiveFloat, PositiveInt

from bench_pde import Baseline, Field, solve_many


class CoarseFe(Baseline):
    revision = 1
    inputs = ("fields",)
    track = "solver"

    class Options(Baseline.Options):
        """
        halvings: How many levels below the suite's grid it solves.
        tolerance: Of the relative residual.
        """

        halvings: PositiveInt = 1
        # Loose, because the coarse mesh's own error is far larger.
        tolerance: PositiveFloat = 1e-2

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        posed: dict[str, Any] = self.task.posed | fields
        cells, threads = self.task.cells >> self.options.halvings, self.task.threads
        return solve_many(kappa, self.options.tolerance, cells=cells, threads=threads, **posed)
