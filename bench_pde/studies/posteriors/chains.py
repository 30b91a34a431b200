"""Runs Markov chains that start from the warm-up's particles, until the chains agree.

No chain is ever restarted or moved to another place. Every mode with a noticeable weight gets a
chain at the start, so R-hat stays high unless the chains cross between the modes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.evaluator import States
from bench_pde.studies.posteriors.modes import too_many_modes
from bench_pde.studies.posteriors.moves import SolverMoves
from bench_pde.studies.posteriors.tempering import Particles, systematic_sample, temper

# The chains agree once R-hat is below MOST_R_HAT.
CHAINS, MOST_R_HAT = 16, 1.02
# This share of each chain is dropped as burn-in.
BURN_IN = 1 / 8
# After thinning, the chains keep between one and two times this number of draws for each effective
# sample.
DRAWS_PER_SAMPLE = 3
# Convergence is first tested after this number of steps.
FIRST_ROUND = 16
# A mode of at least this weight gets a chain of its own at the start.
LEAST_MODE_WEIGHT = 1e-3


@dataclass(frozen=True)
class Draws:
    """The draws of all chains, with their convergence diagnostics."""

    y: Field
    """The draws, in an array of shape (chains, draws, p)."""
    effective: float
    """The effective sample size of the worst parameter."""
    r_hat: float
    """R-hat of the worst parameter, or infinity if the chains are too short or have not moved."""

    @classmethod
    def of(cls, y: Field) -> "Draws":
        """Compute the diagnostics for draws of shape (chains, draws, p)."""
        if y.shape[1] < FIRST_ROUND * (1 - BURN_IN):
            return cls(y, 0, math.inf)
        with np.errstate(all="ignore"):  # Chains that have not moved give NaN.
            effective, r_hat = array_stats.ess(y, 0, 1).min(), array_stats.rhat(y, 0, 1).max()
        return cls(y, float(effective), float(r_hat)) if r_hat > 0 else cls(y, 0, math.inf)

    def __str__(self) -> str:
        return f"{self.effective:,.0f} effective samples, R-hat {self.r_hat:.3f}"


def _starts(particles: Particles, random: np.random.Generator) -> States:
    """Choose the particles at which the chains start.

    Each mode with a noticeable weight gives one particle. The rest are drawn by their weights.
    """
    mode_weights = np.bincount(particles.labels, particles.weights)
    modes = np.flatnonzero(mode_weights > LEAST_MODE_WEIGHT)
    if len(modes) > CHAINS:
        raise too_many_modes(CHAINS)
    chosen = [
        systematic_sample(particles.weights * (particles.labels == mode), 1, random)
        for mode in modes
    ]
    chosen.append(systematic_sample(particles.weights, CHAINS - len(chosen), random))
    return particles.states[np.concatenate(chosen)]


class Chains:
    """One run of the sampler, from the warm-up to the final draws.

    `report` is called with the fraction of the work that is done, and with a remark on the
    progress.
    """

    states: States
    """The newest state of each chain. This attribute exists once the warm-up has ended."""

    def __init__(
        self, moves: SolverMoves, report: Callable[[float, str], object] = lambda *_: None
    ) -> None:
        self.moves, self._report = moves, report
        self.likelihood = moves.evaluator.likelihood
        self._kept: list[Field] = []

    @property
    def misfit(self) -> float:
        """The root mean square of the residuals at the newest states, in units of the noise."""
        return float(np.sqrt(np.square(self.states.residuals).mean()))

    def _history(self, dropped_share: float) -> Field:
        """Return the kept z as (chains, draws, p), without this share of the earliest draws."""
        kept = np.array(self._kept[int(dropped_share * len(self._kept)) :])
        return kept.reshape(-1, CHAINS, self.likelihood.case.p).swapaxes(0, 1)

    def draws(self) -> Draws:
        """Return the draws of y so far, without the burn-in."""
        return Draws.of(self.likelihood.parameters(self._history(BURN_IN)))

    def status(self) -> str:
        """Return a few words that say how far the run has got."""
        return f"{self.draws()}, misfit {self.misfit:.1f}" if self._kept else "still warming up"

    def _adapt(self, particles: Particles) -> None:
        """Fit the proposals to the draws so far, and to the warm-up's particles.

        The particles keep a mode in the proposals even if no chain has visited it.
        """
        proposals, z = self.moves.proposals, np.concatenate(self._history(1 / 4))
        labels = np.concatenate([proposals.labels(z), particles.labels])
        proposals.refit(np.concatenate([z, particles.states.z]), labels, beta=1)
        self.moves.adapt(self.states, z.var(0))

    def reach(self, effective: int) -> Draws:
        """Sample until the effective sample size is `effective`, and the chains agree.

        The proposals adapt between rounds. The rounds grow longer, so adaptation becomes ever
        rarer.
        """
        particles = temper(self.moves, lambda remark: self._report(0, remark))
        self.states = _starts(particles, self.moves.random)
        steps, stride, goal = 0, 1, FIRST_ROUND
        most_kept = 2 * math.ceil(DRAWS_PER_SAMPLE * max(effective, 1000) / CHAINS)
        while True:
            while steps < goal:
                steps += 1
                self.states = self.moves.step(self.states, beta=1)
                self.moves.proposals.tune(gain=2 / math.sqrt(steps))
                if steps % stride == 0:
                    self._kept.append(self.states.z)
                if len(self._kept) == most_kept:
                    self._kept, stride = self._kept[1::2], 2 * stride
            draws = self.draws()
            if draws.effective >= effective and draws.r_hat < MOST_R_HAT:
                return draws
            share = min(draws.effective / effective, (MOST_R_HAT - 1) / max(draws.r_hat - 1, 1e-9))
            self._report(share, f"{draws}, misfit {self.misfit:.1f}")
            self._adapt(particles)
            goal = math.ceil(steps * np.clip(1 / (share + 1e-9), 1.07, 2))
