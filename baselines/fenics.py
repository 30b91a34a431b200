"""FEniCS (dolfin) with GMRES, which the paper's authors used for their data.

It is preconditioned by hypre. Assembly is timed, but not starting the interpreter or making the
mesh.
"""

import numpy as np
from pydantic import PositiveFloat

from bench_pde import Baseline, Field, require_fenics, solve_with_fenics


class Fenics(Baseline):
    revision = 1
    track = "solver"

    class Options(Baseline.Options):
        """
        tolerance: Of the relative residual.
        """

        tolerance: PositiveFloat = 1e-10

    @classmethod
    def check_available(cls) -> None:
        require_fenics()

    def predict(self, y: Field, kappa: Field) -> Field:
        tolerance, posed = self.options.tolerance, self.task.posed
        return np.array([solve_with_fenics(field, tolerance, **posed) for field in kappa])
