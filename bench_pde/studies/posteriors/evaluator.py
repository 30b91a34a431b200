"""Evaluating the likelihood for a batch of states, and keeping count of what that costs."""

import math
import time
from dataclasses import dataclass
from typing import Self

import numpy as np

from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.likelihood import SOLVER, Block, Evaluated, Likelihood
from bench_pde.studies.workers import Workers

# Workers get blocks of states that take about this long.
BLOCK_SECONDS = 0.004
# A model gets batches of at least this size, or of the larger one if it is cheap.
LEAST_BATCH, CHEAP_BATCH = 4, 16
# The nominal cost of the sampler's own arithmetic for one state, and that of one gradient.
STEP_SECONDS, GRADIENT_SOLVES = 1e-5, 0.7


class OutOfWork(Exception):
    """The limit of solves has been reached."""


@dataclass(frozen=True)
class States:
    """Points in parameter space, one in each row, with the fields of `Evaluated` at each."""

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
    """Evaluates states with the solver or the model, and raises OutOfWork past `max_solves`.

    `work` counts nominal solves, which do not depend on the clock. Only `work` steers the sampler,
    so that a seed decides the draws. `seconds` is the measured time.
    """

    def __init__(
        self, likelihood: Likelihood, workers: Workers[Block, Evaluated], max_solves: float
    ) -> None:
        self.likelihood, self._workers, self._max_solves = likelihood, workers, max_solves
        self._unit, *others = (way.nominal_seconds for way in likelihood.approximations)
        self.costs = [1, *((STEP_SECONDS + seconds) / self._unit for seconds in others)]
        self.work = 0.0
        self._seconds_on_other_cores = self._seconds_solving = 0.0
        self._solve_count = 0
        likelihood.warm_up(tuple(range(len(self.costs))))
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time so far, on all cores together."""
        return time.perf_counter() - self._started + self._seconds_on_other_cores

    @property
    def solves(self) -> float:
        """The time so far, divided by the solver's mean time for one sample."""
        return self.seconds * self._solve_count / self._seconds_solving

    def _blocks(self, way: int, z: Field, cost: float, with_gradient: bool) -> list[Block]:
        size = math.ceil(BLOCK_SECONDS / (cost * self._unit))
        if self.likelihood.approximations[way].model:
            size = max(size, CHEAP_BATCH if cost < 0.1 else LEAST_BATCH)
        return [Block(way, z[k : k + size], with_gradient) for k in range(0, len(z), size)]

    def __call__(self, way: int, z: Field, *, with_gradient: bool = False) -> States:
        """Evaluate the rows of `z`. `way` is SOLVER or MODEL."""
        if self.work > self._max_solves:
            raise OutOfWork
        cost = self.costs[way] + (GRADIENT_SOLVES if with_gradient else 0)
        self.work += cost * len(z)
        blocks, started = self._blocks(way, z, cost, with_gradient), time.perf_counter()
        if len(blocks) == 1:
            parts = [self.likelihood.evaluate(blocks[0])]
        else:
            # The work so far is the only guide to whether starting processes is worthwhile.
            parts = [*self._workers.evaluated(blocks, 3 * self.work * self._unit)]
        busy = sum(part.seconds for part in parts)
        self._seconds_on_other_cores += max(busy - (time.perf_counter() - started), 0)
        if way == SOLVER:
            self._seconds_solving += sum(part.solve_seconds for part in parts)
            self._solve_count += len(z)
        residuals = np.concatenate([part.residuals for part in parts])
        return States(z, residuals, np.concatenate([part.gradient for part in parts]))
