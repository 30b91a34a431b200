"""The ways from y to a quantity: the solver on the finest grid or a coarser one, or a model.

Each has a nominal time, which decides how many samples it gets. Measured times would give another
result on each run.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_pde.data.cases import Case
from bench_pde.data.store import TOLERANCE
from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.fem.equation import Quantity, values_of
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs
from bench_pde.fem.solver import direct
from bench_pde.fem.solver.many import solve_many

COARSEST_CELLS = 4
# The error of a coarse level cancels in the sum of the terms, so its solver may stop early.
COARSE_TOLERANCE = 1e-3
# What a model costs, in solves, if no record says.
UNKNOWN_MODEL_SOLVES = 0.1


def drawing_seconds(p: int) -> float:
    return 1e-8 * p


def _kappa_seconds(cells: int) -> float:
    return 4e-5 + 1e-8 * cells**2


def _solve_seconds(cells: int, tolerance: float = TOLERANCE) -> float:
    if cells <= direct.MOST_CELLS:
        return 3e-6 + 4e-10 * cells**4
    return 2e-4 + (7e-8 if tolerance == TOLERANCE else 4e-8) * cells**2


@dataclass(frozen=True)
class Approximation:
    name: str
    cells: int
    solve_seconds: float
    tolerance: float = TOLERANCE
    model: Callable[..., Any] | None = None

    @property
    def nominal_seconds(self) -> float:
        return _kappa_seconds(self.cells) + self.solve_seconds

    def _solutions(self, case: Case, inputs: Inputs) -> Field:
        kappa, shared = inputs.kappa, case.shared(self.cells)
        if self.model:
            u = np.asarray(self.model(**inputs.arrays))
            if u.shape != kappa.shape:
                raise UsageError(f"the model must return u of shape {kappa.shape}, not {u.shape}")
            return u
        if self.cells <= direct.MOST_CELLS and not (case.further or case.has_obstacle):
            return direct.solve_directly(kappa, self.cells, **shared)
        return solve_many(kappa, self.tolerance, **shared, **inputs.further)

    def values(self, case: Case, quantity: Quantity, y: Field) -> Field:
        """(batch, p) -> (batch,)."""
        inputs = case.inputs(y, self.cells)
        u, kappa = self._solutions(case, inputs), inputs.kappa
        try:
            with np.errstate(all="ignore"):
                values = values_of(quantity, u, kappa)
        except (UsageError, ConvergenceError):
            raise
        except Exception as error:
            raise UsageError(f"the quantity fails on {self.name}: {error!r:.300}") from error
        if not (is_finite := np.abs(values) < 1e150).all():
            raise UsageError(
                f"the quantity is {values[~is_finite][0]} for a sample on {self.name}. It must be "
                "finite for every field, or it has no expectation to estimate."
            )
        return values


def level(cells: int, tolerance: float = TOLERANCE) -> Approximation:
    return Approximation(f"{cells} cells", cells, _solve_seconds(cells, tolerance), tolerance)


def coarser_levels(cells: int) -> list[Approximation]:
    """Kappa is evaluated afresh on each, so they need not be nested."""
    sizes = (cells >> halvings for halvings in range(1, cells.bit_length()))
    return [level(size, COARSE_TOLERANCE) for size in sizes if size >= COARSEST_CELLS]


def surrogate(model: Callable[..., Any], cells: int) -> Approximation:
    solves, name = UNKNOWN_MODEL_SOLVES, "the model"
    if record := getattr(model, "record", None):
        seconds, unit = record.cost.predict_seconds_per_sample, record.cost.solve_seconds
        solves, name = seconds / unit if seconds and unit else solves, record.label
    return Approximation(name, cells, solves * _solve_seconds(cells), model=model)
