"""FEniCS (dolfin) with GMRES, which the paper's authors used for their data.

GMRES is preconditioned by hypre. The measured time includes assembly, but not starting the
interpreter or making the mesh.
"""

import numpy as np
from pydantic import PositiveFloat

from bench_pde import Baseline, Field, require_fenics, solve_with_fenics


class Fenics(Baseline):
    revision = 1
    inputs = ("kappa", "source", "boundary_values")
    track = "solver"

    class Options(Baseline.Options):
        tolerance: PositiveFloat = 1e-10
        """The relative residual at which the solver stops."""

    @classmethod
    def check_available(cls) -> None:
        require_fenics()

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        posed = (self.task.case.posed(self.task.cells, vector) for vector in y)
        pairs, tolerance = zip(kappa, posed, strict=True), self.options.tolerance
        return np.array([solve_with_fenics(field, tolerance, **own) for field, own in pairs])
