"""The ways to compute outputs from y: the solver on the finest or a coarser grid, or a model.

Each approximation has a nominal time, which decides how many samples it gets. Measured times would
give a different result on each run.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_pde.data.cases import Case
from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.fem.equation import Quantity, values_of
from bench_pde.fem.grid import Field, Grid
from bench_pde.fem.inputs import Inputs
from bench_pde.fem.pde import TOLERANCE
from bench_pde.models.baseline import Observe
from bench_pde.results.saved.loaded_model import LoadedModel, predict_case_inputs

COARSEST_CELLS = 4
# The error of a coarse level cancels in the sum of the terms, so its solver may stop early.
COARSE_TOLERANCE = 1e-3
# A model is assumed to cost this number of solves if it has no record that says otherwise.
UNKNOWN_MODEL_SOLVES = 0.1
# This is the nominal time of a sample for a model that computes neither kappa nor u.
DIRECT_SECONDS = 1e-5


class ModelFailed(UsageError):
    """Raised when a model has raised an exception. The message names that exception."""


def _call_model(predict: Callable[[], Any]) -> Field:
    """Return the result of `predict` as an array, and turn any exception into ModelFailed."""
    try:
        return np.asarray(predict())
    except Exception as error:  # A user's model may raise anything.
        raise ModelFailed(f"the model raised {error!r:.300}") from error


def drawing_seconds(p: int) -> float:
    """Return the nominal time for drawing one y with `p` parameters."""
    return 1e-8 * p


def _kappa_seconds(grid: Grid) -> float:
    """Return the nominal time for evaluating kappa on a grid."""
    return 4e-5 + 1e-8 * int(grid.cells**grid.dimension)


@dataclass(frozen=True)
class LinearQuantity:
    """A quantity that is linear in u and independent of kappa, as a map from fields to a column."""

    quantity: Quantity

    def __call__(self, fields: Field) -> Field:
        return values_of(self.quantity, fields, np.ones(fields.shape))[:, None]


def as_linear(quantity: Quantity, grid: Grid) -> LinearQuantity | None:
    """Return the quantity as a LinearQuantity, or None if it is not one.

    Random fields are used to test that it is linear in u, and independent of kappa.
    """
    u, v, log_kappa = np.random.default_rng(0).standard_normal((3, 1, *grid.shape))
    with suppress(Exception), np.errstate(all="ignore"):
        linear, mixed = LinearQuantity(quantity), values_of(quantity, u - 2 * v, np.exp(log_kappa))
        if hash(linear) and mixed and math.isclose(mixed[0], (linear(u) - 2 * linear(v)).item()):
            return linear
    return None


@dataclass(frozen=True)
class Approximation:
    """One way to compute u: the solver on `grid`, or else `model`."""

    name: str
    grid: Grid
    solve_seconds: float
    tolerance: float = TOLERANCE
    model: Any = None
    is_direct: bool = False
    """Whether the model computes the wanted outputs directly, without the whole field u."""

    @property
    def cells(self) -> int:
        return self.grid.cells

    @property
    def nominal_seconds(self) -> float:
        """The assumed time for one sample, which does not depend on the clock."""
        return DIRECT_SECONDS if self.is_direct else _kappa_seconds(self.grid) + self.solve_seconds

    def solutions(self, case: Case, inputs: Inputs) -> Field:
        """Return u for a batch of inputs."""
        kappa = inputs.kappa
        if isinstance(self.model, LoadedModel):
            return _call_model(lambda: predict_case_inputs(self.model, inputs))
        if self.model:
            u = _call_model(lambda: self.model(**inputs.arrays))
            if u.shape != kappa.shape:
                raise UsageError(f"the model must return u of shape {kappa.shape}, not {u.shape}")
            return u
        return case.require_pde().solve_batch(inputs, self.tolerance)

    def outputs(self, case: Case, observe: Observe, y: Field) -> Field:
        """Return `observe` applied to the u of each y: (batch, p) -> (batch, outputs)."""
        if self.is_direct:
            return _call_model(lambda: self.model.linear_outputs(observe)(y))
        return observe(self.solutions(case, case.inputs(y, self.cells)))

    def _of_fields(self, case: Case, quantity: Quantity, y: Field) -> Field:
        """Return the quantity for each y, computed from the whole field u."""
        u = self.solutions(case, inputs := case.inputs(y, self.cells))
        try:
            with np.errstate(all="ignore"):
                return values_of(quantity, u, case.kappa_for_quantities(inputs.kappa))
        except (UsageError, ConvergenceError):
            raise
        except Exception as error:
            raise UsageError(f"the quantity fails on {self.name}: {error!r:.300}") from error

    def values(self, case: Case, quantity: Quantity, y: Field) -> Field:
        """Return the quantity for each row of y, or raise UsageError if a value is not finite."""
        if self.is_direct:
            values = self.outputs(case, LinearQuantity(quantity), y)[:, 0]
        else:
            values = self._of_fields(case, quantity, y)
        if not (is_finite := np.abs(values) < 1e150).all():
            raise UsageError(
                f"the quantity is {values[~is_finite][0]} for a sample on {self.name}. It must be "
                "finite for every field, or it has no expectation to estimate."
            )
        return values


def level(case: Case, cells: int, tolerance: float = TOLERANCE) -> Approximation:
    """Return the case's solver on a grid of `cells` cells."""
    seconds = case.require_pde().nominal_seconds(cells, tolerance)
    return Approximation(f"{cells} cells", case.grid(cells), seconds, tolerance)


def coarser_levels(case: Case, cells: int) -> list[Approximation]:
    """Return the solver on each coarser grid, with half the cells of the one before.

    Kappa is evaluated afresh on each grid, so the grids need not be nested.
    """
    sizes = (cells >> halvings for halvings in range(1, cells.bit_length()))
    sizes = (size for size in sizes if size >= COARSEST_CELLS)
    if solver := case.own_solver:
        sizes = (size for size in sizes if solver.has_grid(size))
    return [level(case, size, COARSE_TOLERANCE) for size in sizes]


def surrogate(case: Case, model: Any, cells: int, observe: Observe | None) -> Approximation:
    """Return a model as an approximation, with a nominal time from its record if it has one.

    `observe` maps u to the wanted outputs if they are linear in u, and is otherwise None.
    """
    is_direct = bool(observe and isinstance(model, LoadedModel) and model.linear_outputs(observe))
    solves, name = UNKNOWN_MODEL_SOLVES, "the model"
    if record := getattr(model, "record", None):
        seconds, unit = record.cost.predict_seconds_per_sample, record.cost.solve_seconds
        solves, name = seconds / unit if seconds and unit else solves, record.label
    solver = level(case, cells)
    return Approximation(
        name, solver.grid, solves * solver.solve_seconds, model=model, is_direct=is_direct
    )
