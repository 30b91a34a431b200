"""Computes the residuals between u and the measurements, and the gradient of the misfit.

The chains move in z, whose prior is standard normal. If the prior of y is normal, y equals z. If it
is uniform, y equals erf(z / sqrt 2).
"""

import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import erf

from bench_pde.data.cases import Case
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.operator import energy_by_kappa
from bench_pde.limits import MAX_CELLS
from bench_pde.studies.posteriors.measurements import Measurements
from bench_pde.study_tools.approximations import Approximation, ModelFailed, level

# These are the positions of the solver and of the model in `Likelihood.approximations`.
SOLVER, MODEL = 0, 1
# The gradient only steers proposals, so its solve may stop early, and its slopes may be float32. It
# is not used if there would be more than MOST_SLOPES slopes.
ADJOINT_TOLERANCE, MOST_SLOPES = 1e-3, 2**27


@dataclass(frozen=True)
class StateBlock:
    """Some states z, one in each row, to be evaluated by the approximation with this index."""

    approximation: int
    z: Field
    with_gradient: bool = False


@dataclass(frozen=True)
class EvaluatedStates:
    """The residuals at a block of states, with the time that they took."""

    residuals: Field
    """The residuals in units of the noise, in an array of shape (samples, points)."""
    gradient: Field
    """The gradient of half the squared norm of the residuals with respect to z.

    It has no columns unless it was asked for.
    """
    seconds: float
    solve_seconds: float
    """The part of `seconds` that the solver took. It is 0 for a model."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Everything that a process needs to evaluate blocks of states."""

    case: Case
    measurements: Measurements
    approximations: tuple[Approximation, ...]
    """The solver, followed by the model if there is one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self.case, self.measurements, self.approximations)

    def parameters(self, z: Field) -> Field:
        """Convert states z, whose prior is standard normal, to the case's parameters y."""
        return z if self.case.distribution == "normal" else erf(z / np.sqrt(2))

    @cached_property
    def slopes(self) -> Field | None:
        """The constant derivative of kappa with respect to y, of shape (p, nodes), or None.

        For a case that is not affine, it is the derivative of log kappa. It is None if that is not
        constant either, or if the array would be too large.
        """
        case, cells = self.case, self.approximations[0].cells
        if not case.is_plain or case.p * (cells + 1) ** 2 > MOST_SLOPES:
            return None

        def linear(y: Field) -> Field:
            kappa = case.coefficient(y, cells).ravel()
            return kappa if case.affine else np.log(kappa)

        centre, y = linear(np.zeros(case.p)), case.sample("train", 0)
        slopes = np.empty((case.p, len(centre)), np.float32)
        for k, row in enumerate(slopes):
            row[:] = 2 * (linear(0.5 * (np.arange(case.p) == k)) - centre)
        change = linear(y) - centre
        is_linear = np.abs(y.astype(np.float32) @ slopes - change).max() < 1e-3 * abs(change).max()
        return slopes if is_linear else None

    def _gradient(self, z: Field, kappa: Field, u: Field, residuals: Field) -> Field:
        """Return the gradient of the misfit with respect to z, by one adjoint solve per sample."""
        measurements, cells = self.measurements, kappa.shape[-1] - 1
        darcy = self.case.require_darcy()
        by_linear = np.empty(kappa.shape, np.float32)
        for k, field in enumerate(kappa):
            load = measurements.points.spread(residuals[k] / measurements.noise, cells)
            adjoint = darcy.solve_adjoint(field, load, ADJOINT_TOLERANCE)
            by_linear[k] = energy_by_kappa(u[k], adjoint) * (1 if self.case.affine else field)
        by_y = -by_linear.reshape(len(z), -1) @ np.transpose(self.slopes)  # type: ignore[arg-type]
        is_normal = self.case.distribution == "normal"
        return np.asarray(by_y if is_normal else by_y * np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2))

    def warm_up(self, approximations: tuple[int, ...]) -> None:
        """Evaluate each approximation once, so that loading code is not counted as
        sampling cost.
        """
        for index in approximations:
            with suppress(ModelFailed):  # The sampler meets that failure again, and reports it.
                self.evaluate(StateBlock(index, np.zeros((1, self.case.p))))

    def grid_errors(self, z: Field) -> Field | None:
        """Estimate the discretisation error of u at each point, as an RMS over the rows of z.

        The estimate is twice the change on a finer grid, which is the whole error if the error
        falls at first order. Nested grids can misplace a jump of kappa in the same way, so the
        larger change on two finer grids counts. The result is None if the case cannot be solved on
        either of them.
        """
        solver, y, points = self.approximations[0], self.parameters(z), self.measurements.points
        values, errors = solver.outputs(self.case, points, y), []
        for cells in (2 * solver.cells, 3 * solver.cells + 1):
            with suppress(UsageError):  # A problem may be defined on some grids only.
                if cells <= MAX_CELLS:
                    finer = [
                        level(self.case, cells).outputs(self.case, points, row[None])[0]
                        for row in y
                    ]
                    errors.append(2 * np.sqrt(np.square(finer - values).mean(0)))
        return np.max(errors, 0) if errors else None

    def evaluate(self, block: StateBlock) -> EvaluatedStates:
        """Compute the residuals at a block's states, and their gradient if the block
        asks for it.
        """
        started, measurements = time.perf_counter(), self.measurements
        approximation, y = self.approximations[block.approximation], self.parameters(block.z)
        gradient = np.empty((len(y), 0))
        if block.approximation != SOLVER:
            residuals = measurements.residuals(
                approximation.outputs(self.case, measurements.points, y)
            )
            return EvaluatedStates(residuals, gradient, time.perf_counter() - started, 0)
        inputs = self.case.inputs(y, approximation.cells)
        solve_started = time.perf_counter()
        u = approximation.solutions(self.case, inputs)
        solve_seconds = time.perf_counter() - solve_started
        residuals = measurements.residuals(measurements.points(u))
        if block.with_gradient:
            gradient = self._gradient(block.z, inputs.kappa, u, residuals)
        return EvaluatedStates(residuals, gradient, time.perf_counter() - started, solve_seconds)
