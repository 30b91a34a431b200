"""A problem's own solver on a coarser grid.

It calls the problem's method `solve` on a coarser level, and interpolates the result onto the
suite's grid. It takes the place of `coarse-fe` on such a problem.
"""

from pydantic import PositiveInt

from bench_pde import Baseline, Field, NotApplicable, UsageError, prolong


class OwnSolverCoarse(Baseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("y",)
    track = "solver"
    assumes_darcy = False

    class Options(Baseline.Options):
        halvings: PositiveInt = 1
        """The number of levels by which the solver's grid is coarser than the suite's."""

    def predict(self, y: Field, kappa: Field) -> Field:
        halvings, fine = self.options.halvings, self.task.cells
        cells, remainder = divmod(fine, 2**halvings)
        if remainder:
            raise NotApplicable(f"{fine} cells cannot be divided by {2**halvings}")
        try:
            u = self.task.case.solve(y, cells, threads=self.task.threads)
        except UsageError as error:
            raise NotApplicable(f"the solver does not support {cells} cells, as {error}") from None
        return prolong(u, halvings, dimension=self.task.dimension)
