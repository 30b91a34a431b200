"""The settings of the PyTorch solver, with which a model on a GPU is compared."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from bench_pde.fem.darcy import early_stops
from bench_pde.fem.grid import Field
from bench_pde.fem.pde import FULL_SOLVE, TOLERANCE, Setting, Settings
from bench_pde.nn import batched_solver
from bench_pde.system.devices import has_float64


def _solve_on(device: str, kappa: Field, **options: Any) -> Field:
    fields = torch.tensor(kappa, dtype=torch.float64 if has_float64(device) else torch.float32)
    u: Field = batched_solver.solve_batch(fields.to(device), TOLERANCE, **options).cpu().numpy()
    return u


def settings_on(device: str, shared: dict[str, Any]) -> Settings:
    """Return the solver's settings on a device, for a Darcy equation in which only kappa varies.

    `shared` holds the source and the boundary conditions, as `Task.posed` does.
    """
    solver: Callable[..., Field] = partial(_solve_on, device, **shared)
    name = FULL_SOLVE if has_float64(device) else "a solve in float32"
    return Settings(Setting(name, lambda inputs: solver(inputs.kappa)), early_stops(solver))
