"""The way to a posterior: chains cool from the prior, and go on until they agree.

With a model, a chain takes many steps on it, and one solve accepts or rejects them all (Christen
and Fox, 2005). So each state belongs to the solver's posterior, whatever the model.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from arviz_stats.base import array_stats

from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.likelihood import Block, Evaluated, Likelihood
from bench_pde.studies.posteriors.proposals import Proposals, States
from bench_pde.studies.workers import Workers

CHAINS, MOST_R_HAT = 16, 1.02
SOLVER, MODEL = 0, 1
# The power of the likelihood grows by this factor from one stage to the next.
COOLING = 2
# While they cool, chains take any corrected step that gains so much in the log-posterior.
DOWNHILL = 3
# This share of each chain is dropped, and of the rest about so many draws are kept for each
# effective one that is wanted, or up to twice that.
BURN_IN, DRAWS = 1 / 8, 3
FIRST_ROUND = 16
# One step in so many is the solver's own, which goes where a model wrongly sees no posterior.
OWN_STEP = 8
# A model is given up once a likely state's log-weight is so far above the median, or once the
# solver accepts less than this share of its proposals.
COLLAPSE, LEAST_ACCEPTANCE = 6, 0.1
LONGEST_SUBCHAIN = 2000
# A random walk forgets its start after 4 variances over its mean squared step. Chains take longer.
DIFFUSION = 10
# A block takes about so long, a chain's own step so long, and a gradient so many solves.
BLOCK_SECONDS, STEP_SECONDS, GRADIENT_SOLVES = 0.004, 1e-5, 0.7


class PoorModel(Exception):
    """The solver's corrections cannot make up for it."""


class OutOfWork(Exception):
    """The limit of solves is reached."""


@dataclass(frozen=True)
class Draws:
    y: Field
    """(chains, draws, p)."""
    effective: float
    """Of the worst parameter, like R-hat."""
    r_hat: float

    @classmethod
    def of(cls, y: Field) -> "Draws":
        if y.shape[1] < FIRST_ROUND * (1 - BURN_IN):
            return cls(y, 0, math.inf)
        with np.errstate(all="ignore"):  # Chains that have not moved have neither.
            effective, r_hat = array_stats.ess(y, 0, 1).min(), array_stats.rhat(y, 0, 1).max()
        return cls(y, float(effective), float(r_hat)) if r_hat > 0 else cls(y, 0, math.inf)

    def __str__(self) -> str:
        return f"{self.effective:,.0f} effective samples, R-hat {self.r_hat:.3f}"


def cheapest_subchain(memory: float, cost: float, acceptance: float) -> tuple[int, float]:
    """Its length, and the solves for an effective sample, if a model's chain forgets its start
    after `memory` steps that each `cost` so many solves."""
    lengths = np.arange(1, LONGEST_SUBCHAIN + 1)
    renewed = acceptance * -np.expm1(-2 * lengths / memory)
    solves = (1 + cost * lengths) * (2 - renewed) / renewed
    return int(lengths[solves.argmin()]), float(solves.min())


class Chains:
    """`report` is told the share that is done, and a remark."""

    states: States
    beta: float
    """The power of the likelihood, which is 1 after the warm-up."""
    _proposals: Proposals
    _shift: Field
    _length: int

    def __init__(
        self,
        likelihood: Likelihood,
        workers: Workers[Block, Evaluated],
        seed: int,
        max_solves: float,
        report: Callable[[float, str], object] = lambda *_: None,
    ) -> None:
        self.likelihood, self.workers, self.max_solves = likelihood, workers, max_solves
        self.random, self.report = np.random.default_rng(seed), report
        # Nominal times decide, so that a result repeats.
        unit, *others = (one.nominal_seconds for one in likelihood.approximations)
        self._unit, self._costs = unit, [1, *((STEP_SECONDS + x) / unit for x in others)]
        self.work = self.warm_up_work = self._elsewhere = self._solving = 0.0
        self._solves, self._kept = 0, list[Field]()
        likelihood.warm_up(tuple(range(len(self._costs))))
        self._begun = time.perf_counter()

    @property
    def seconds(self) -> float:
        """On all cores together."""
        return time.perf_counter() - self._begun + self._elsewhere

    @property
    def solve_seconds(self) -> float:
        return self._solving / self._solves

    @property
    def misfit(self) -> float:
        return float(np.sqrt(np.square(self.states.residuals).mean()))

    def _evaluate(self, index: int, z: Field, *, with_gradient: bool = False) -> States:
        cost = self._costs[index] + (GRADIENT_SOLVES if with_gradient else 0)
        self.work += cost * len(z)
        size = len(z) if cost < 0.1 else math.ceil(BLOCK_SECONDS / (cost * self._unit))
        size = max(size, 4) if self.likelihood.approximations[index].model else size
        blocks = [Block(index, z[k : k + size], with_gradient) for k in range(0, len(z), size)]
        begun = time.perf_counter()
        # The work so far stands for that to come. One block is not worth sending anywhere.
        found = (
            [*self.workers.evaluated(blocks, 3 * self.work * self._unit)]
            if len(blocks) > 1
            else [self.likelihood.evaluate(blocks[0])]
        )
        seconds = sum(one.seconds + one.gradient_seconds for one in found)
        self._elsewhere += max(seconds - (time.perf_counter() - begun), 0)
        if index == SOLVER:
            self._solving += sum(one.seconds for one in found)
            self._solves += len(z)
        residuals = np.concatenate([one.residuals for one in found])
        if index == MODEL and not np.abs(residuals).max() < 1e100:
            raise PoorModel("it gives values that are not finite")
        return States(z, residuals, np.concatenate([one.gradient for one in found]))

    def _modelled(self, z: Field) -> States:
        found = self._evaluate(MODEL, z)
        return States(z, found.residuals + self._shift, found.gradient)

    def _corrected_step(self) -> None:
        start = end = self._modelled(self.states.z)
        weights = self.beta * (start.misfit - self.states.misfit)
        unlikeliness = self.beta * (self.states.misfit - self.states.misfit.min())
        if (weights - unlikeliness).max() - np.median(weights) > COLLAPSE:
            raise PoorModel("it is too far from the solver, against this noise")
        path = [start.z]
        for _ in range(self._length):
            end = self._proposals.step(end, self._modelled, self.beta)
            path.append(end.z)
        new = self._solved(end.z)
        chance = np.exp(np.minimum(self.beta * (end.misfit - new.misfit) - weights, 0))
        if self.beta < 1:
            # A model that overrates a step far downhill would have it rejected, and the chain lag.
            chance[new.energy(self.beta) < self.states.energy(self.beta) - DOWNHILL] = 1
        self.states = self.states.unless(self.random.random(CHAINS) < chance, new)
        errors = new.residuals - end.residuals + self._shift
        moves = np.square(np.diff(path, axis=0)).mean((0, 1))
        self._corrections.append((chance.mean(), moves, errors.mean(0)))

    def _step(self, gain: float) -> None:
        if self.work > self.max_solves:
            raise OutOfWork
        self._steps += 1
        if self.has_model and self._steps % OWN_STEP:
            self._corrected_step()
        else:
            self.states = self._proposals.step(self.states, self._solved, self.beta)
        self._proposals.tune(gain)

    def _adapt(self, history: Field) -> None:
        """Between rounds: the proposals, and a model's shift and the length of its subchains."""
        self._proposals.fit(history, self.beta)
        if self._corrections:
            parts = zip(*self._corrections, strict=True)
            acceptance, moves, self._shift = (np.mean(part, 0) for part in parts)
            if acceptance < LEAST_ACCEPTANCE:
                raise PoorModel(f"the solver accepts only {acceptance:.0%} of its proposals")
            memory = DIFFUSION * (history.var((0, 1)) / (moves + 1e-100)).max()
            best, _ = cheapest_subchain(max(memory, 1), self._costs[MODEL], float(acceptance))
            # Where a model is off, long subchains are rejected time after time.
            self._length = min(math.ceil(best * acceptance**2), 2 * self._length)
            self._corrections.clear()

    def _rescued(self) -> bool:
        """A chain that is caught where the posterior is negligible starts again from another."""
        energy = self.states.energy(self.beta)
        is_lost = energy > energy.min() + 15 + self.likelihood.case.p / 2
        others = self.random.choice(np.flatnonzero(~is_lost), CHAINS)
        self.states = self.states.unless(is_lost, self.states[others])
        return bool(is_lost.any())

    def _cool(self, *, with_gradient: bool) -> None:
        z, self._steps = self.random.standard_normal((CHAINS, self.likelihood.case.p)), 0
        self._solved = partial(self._evaluate, SOLVER, with_gradient=with_gradient)
        self.states, self._proposals = self._solved(z), Proposals(z, self.random)
        self.likelihood.measurements.require_plausible(self.states.residuals)
        self._length = steps = 8 + min(z.shape[1], 256) // 4
        self._corrections: list[tuple[float, Field, Field]] = []
        if self.has_model:
            self._shift = (self.states.residuals - self._evaluate(MODEL, z).residuals).mean(0)
        stages = math.ceil(math.log(max(self.states.misfit.std(), 1), COOLING))
        for stage in range(stages + 1):
            self.beta, history = COOLING ** (stage - stages), []
            self.report(0, f"warming up, stage {stage + 1} of {stages + 1}")
            for _ in range(2 if self.has_model else steps // 3 if with_gradient else steps):
                self._step(2 if self.has_model else 1)
                history.append(self.states.z)
            self._adapt(np.array(history[len(history) // 3 :]))
            self._rescued()

    def draws(self) -> Draws:
        kept = np.array(self._kept[int(BURN_IN * len(self._kept)) :])
        kept = kept.reshape(-1, CHAINS, self.likelihood.case.p)
        return Draws.of(self.likelihood.parameters(kept.swapaxes(0, 1)))

    def reach(self, effective: int, *, has_model: bool, with_gradient: bool) -> Draws:
        """Start from the prior. The proposals adapt between rounds, and so ever more rarely."""
        self.has_model, self._kept = has_model, []
        self._cool(with_gradient=with_gradient)
        self.warm_up_work = self.work
        steps, stride, goal, share, remark = 0, 1, FIRST_ROUND, 0.0, "warming up"
        most = 2 * math.ceil(DRAWS * max(effective, 1000) / CHAINS)
        while True:
            self.report(share, remark)
            while steps < goal:
                self._step(2 / math.sqrt(steps := steps + 1))
                self._kept += [] if steps % stride else [self.states.z]
                if len(self._kept) == most:
                    self._kept, stride = self._kept[1::2], 2 * stride
            self._adapt(np.array(self._kept[len(self._kept) // 4 :]))
            if self._rescued():
                self._kept, steps, stride = [], 0, 1
                continue
            draws = self.draws()
            if draws.effective >= effective and draws.r_hat < MOST_R_HAT:
                return draws
            share = min(draws.effective / effective, (MOST_R_HAT - 1) / max(draws.r_hat - 1, 1e-9))
            goal = math.ceil(steps * np.clip(1 / (share + 1e-9), 1.07, 2))
            remark = f"{draws}, misfit {self.misfit:.1f}"
