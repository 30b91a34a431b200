"""The multigrid solver in PyTorch, on batches: what a network on a GPU has to beat.

Raise `predict_batch` to fill a GPU.
"""

import torch
from pydantic import PositiveFloat

from bench_pde import Baseline, Field
from bench_pde.nn import solve_batch


class MultigridTorch(Baseline):
    revision = 1
    track = "solver"

    class Options(Baseline.Options):
        tolerance: PositiveFloat = 1e-10
        """The relative residual at which the solver stops."""

    def predict(self, y: Field, kappa: Field) -> Field:
        # Apple's GPUs have no float64.
        dtype = torch.float32 if self.task.device == "mps" else torch.float64
        fields = torch.tensor(kappa, dtype=dtype, device=self.task.device)
        return solve_batch(fields, self.options.tolerance, **self.task.posed).cpu().numpy()
