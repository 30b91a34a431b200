"""The solver on a coarser grid.

It computes the Galerkin solution on a coarser level, and interpolates it onto the suite's grid. The
suites `quick`, `full`, `hard` and `cube` stop it after one iteration. Their variant coarse-fe-4
uses a grid that is four times as coarse as the suite's.
"""

from typing import Any

from pydantic import PositiveFloat, PositiveInt

from bench_pde import Baseline, Field, NotApplicable, solve_many


class CoarseFe(Baseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("fields",)
    track = "solver"

    class Options(Baseline.Options):
        halvings: PositiveInt = 1
        """The number of times that the suite's grid is halved to give the solver's grid."""
        # The default is loose, because the discretisation error of the coarse mesh is far larger.
        tolerance: PositiveFloat = 1e-2
        """The relative residual at which the solver stops."""

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        posed: dict[str, Any] = self.task.posed | fields
        fine, factor, threads = self.task.cells, 2**self.options.halvings, self.task.threads
        cells, remainder = divmod(fine, factor)
        if remainder:
            raise NotApplicable(
                f"it solves on a coarser grid, but {fine} cells cannot be divided by {factor}"
            )
        return solve_many(kappa, self.options.tolerance, cells=cells, threads=threads, **posed)
