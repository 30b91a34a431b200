"""Evaluates the likelihood for a batch of states, and counts what that costs."""

import math
import time
from dataclasses import dataclass
from typing import Self

import numpy as np

from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.likelihood import SOLVER, EvaluatedStates, Likelihood, StateBlock
from bench_pde.study_tools.workers import Workers

# Workers get blocks of states that take about this long.
BLOCK_SECONDS = 0.004
# A model gets batches of at least LEAST_BATCH states, or CHEAP_BATCH states if it is cheap.
LEAST_BATCH, CHEAP_BATCH = 4, 16
# These are the nominal costs of the sampler's own arithmetic for one state, and of one gradient.
STEP_SECONDS, GRADIENT_SOLVES = 1e-5, 0.7


class OutOfWork(Exception):
    """Raised when the sampler has reached its limit of solves."""


@dataclass(frozen=True)
class States:
    """Points z in parameter space, each with its residuals and its gradient, one in each row."""

    z: Field
    residuals: Field
    gradient: Field

    @property
    def misfit(self) -> Field:
        """The negative log-likelihood of each state."""
        return np.asarray(np.square(self.residuals).sum(1) / 2)

    def energy(self, beta: float) -> Field:
        """Return the negative log-posterior, with the likelihood raised to the power `beta`."""
        return np.asarray(beta * self.misfit + np.square(self.z).sum(1) / 2)

    def replaced(self, is_accepted: Field, proposed: Self) -> Self:
        """Return these states, with the accepted rows taken from `proposed`."""
        pairs = zip(vars(proposed).values(), vars(self).values(), strict=True)
        return type(self)(*(np.where(is_accepted[:, None], new, old) for new, old in pairs))

    def __getitem__(self, rows: Field) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.z)


class Evaluator:
    """A callable that evaluates states with the solver or with the model, and counts the cost.

    `work` counts nominal solves, which do not depend on the clock. Only `work` steers the sampler,
    so that the seed alone decides the draws. Once `work` exceeds `max_solves`, a call raises
    OutOfWork. `seconds` is the measured time.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        workers: Workers[StateBlock, EvaluatedStates],
        max_solves: float,
    ) -> None:
        self.likelihood, self._workers, self._max_solves = likelihood, workers, max_solves
        self._unit, *others = (
            approximation.nominal_seconds for approximation in likelihood.approximations
        )
        self.costs = [1, *((STEP_SECONDS + seconds) / self._unit for seconds in others)]
        self.work = 0.0
        self._seconds_on_other_cores = self._seconds_solving = 0.0
        self._solve_count = 0
        likelihood.warm_up(tuple(range(len(self.costs))))
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time so far, summed over all cores."""
        return time.perf_counter() - self._started + self._seconds_on_other_cores

    @property
    def solves(self) -> float:
        """The time so far, divided by the solver's mean time for one sample."""
        return self.seconds * self._solve_count / self._seconds_solving

    def _blocks(
        self, approximation: int, z: Field, cost: float, with_gradient: bool
    ) -> list[StateBlock]:
        """Divide the rows of `z` into blocks for the workers. One row takes `cost` solves."""
        size = math.ceil(BLOCK_SECONDS / (cost * self._unit))
        if self.likelihood.approximations[approximation].model:
            size = max(size, CHEAP_BATCH if cost < 0.1 else LEAST_BATCH)
        return [
            StateBlock(approximation, z[k : k + size], with_gradient)
            for k in range(0, len(z), size)
        ]

    def __call__(self, approximation: int, z: Field, *, with_gradient: bool = False) -> States:
        """Return the states at the rows of `z`, evaluated by the approximation SOLVER or MODEL."""
        if self.work > self._max_solves:
            raise OutOfWork
        cost = self.costs[approximation] + (GRADIENT_SOLVES if with_gradient else 0)
        self.work += cost * len(z)
        blocks, started = self._blocks(approximation, z, cost, with_gradient), time.perf_counter()
        if len(blocks) == 1:
            parts = [self.likelihood.evaluate(blocks[0])]
        else:
            # The work so far is the only guide to whether starting processes is worthwhile.
            parts = [*self._workers.evaluated(blocks, 3 * self.work * self._unit)]
        busy = sum(part.seconds for part in parts)
        self._seconds_on_other_cores += max(busy - (time.perf_counter() - started), 0)
        if approximation == SOLVER:
            self._seconds_solving += sum(part.solve_seconds for part in parts)
            self._solve_count += len(z)
        residuals = np.concatenate([part.residuals for part in parts])
        return States(z, residuals, np.concatenate([part.gradient for part in parts]))
