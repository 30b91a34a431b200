"""The warm-up: tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Particles start as draws from the prior. At each stage the likelihood is raised to a higher power
beta, up to 1. The particles are weighted by that change, resampled, and moved. A particle is only
ever dropped or copied by its weight, so separate modes keep their shares.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.evaluator import States
from bench_pde.studies.posteriors.likelihood import SOLVER
from bench_pde.studies.posteriors.modes import Labels, find_modes
from bench_pde.studies.posteriors.moves import SolverMoves

# Many particles are drawn from the prior. A stage with several modes also has many particles, which
# take many steps, so that a light mode is not lost. Within a single mode, a few particles are
# enough, because the chains make up for a rough warm-up.
MANY_PARTICLES, FEW_PARTICLES = 512, 128
MANY_STEPS, FEW_STEPS = 6, 2
# With very many modes, each mode gets this number of particles.
PARTICLES_PER_MODE = 64
# Beta rises until the effective sample size of the new weights is this share of the particles.
EFFECTIVE_SHARE = 0.5


@dataclass(frozen=True)
class Particles:
    """Weighted states, each of which is assigned to a mode of the posterior."""

    states: States
    weights: Field
    """The weight of each particle. The weights sum to 1."""
    labels: Labels
    """The mode of each particle, numbered from 0 without gaps."""


def _next_beta(misfits: Field, weights: Field, beta: float) -> float:
    """Return the next power of the likelihood after `beta`, for particles with these misfits.

    The power is chosen by the conditional effective sample size (Zhou et al., 2016).
    """
    excess = misfits - misfits.min()

    def share_above_target(log_rise: float) -> float:
        factors = np.exp(-np.exp(log_rise) * excess)
        return float((weights @ factors) ** 2 / (weights @ factors**2)) - EFFECTIVE_SHARE

    if share_above_target(np.log(1 - beta)) >= 0:
        return 1.0
    harmless_rise = 0.1 / excess.max()
    return beta + float(np.exp(brentq(share_above_target, np.log(harmless_rise), np.log(1 - beta))))


def systematic_sample(chances: Field, count: int, random: np.random.Generator) -> Labels:
    """Draw `count` sorted indices in proportion to `chances`, by systematic resampling."""
    positions = (random.random() + np.arange(count)) / count
    return np.searchsorted(np.cumsum(chances) / chances.sum(), positions).clip(0, len(chances) - 1)


def _resampled(particles: Particles, random: np.random.Generator) -> Particles:
    """Resample, giving each mode particles in proportion to the fourth root of its weight.

    A light mode may gain weight as beta rises, so it must not die out by chance before that. The
    new weights compensate for its extra particles.
    """
    mode_weights = np.bincount(particles.labels, particles.weights)[particles.labels]
    new_weights = (mode_weights + np.finfo(float).tiny) ** 0.75
    by_mode = particles.labels.argsort(stable=True)
    chances = (particles.weights / new_weights)[by_mode]
    modes = particles.labels.max() + 1
    count = max(MANY_PARTICLES, PARTICLES_PER_MODE * modes) if modes > 1 else FEW_PARTICLES
    chosen = by_mode[systematic_sample(chances, count, random)]
    _, labels = np.unique(particles.labels[chosen], return_inverse=True)
    weights = new_weights[chosen] / new_weights[chosen].sum()
    return Particles(particles.states[chosen], weights, labels)


def temper(moves: SolverMoves, report: Callable[[str], object]) -> Particles:
    """Return weighted particles of the posterior, and leave the proposals fitted to its modes."""
    likelihood, proposals = moves.evaluator.likelihood, moves.proposals
    states = moves.solved(moves.random.standard_normal((MANY_PARTICLES, likelihood.case.p)))
    likelihood.measurements.require_plausible(states.residuals)
    beta, weights = 0.0, np.full(len(states), 1 / len(states))
    while True:
        earlier_beta = beta
        if beta < 1:
            beta = _next_beta(states.misfit, weights, beta)
            report(f"warming up, with the likelihood to the power {beta:.2g}")
            weights = softmax(np.log(weights) - (beta - earlier_beta) * states.misfit)
        labels = find_modes(states, weights, lambda z: moves.evaluator(SOLVER, z), beta)
        particles = Particles(states, weights, labels)
        if earlier_beta < 1:
            particles = _resampled(particles, moves.random)
        proposals.fit_modes(particles.states.z, particles.labels, beta)
        moves.adapt(particles.states)
        if earlier_beta == 1:
            return particles
        states, weights = particles.states, particles.weights
        steps = MANY_STEPS if particles.labels.any() else FEW_STEPS
        for _ in range(steps // 2 if moves.takes_paths else steps):
            states = moves.step(states, beta)
            proposals.tune(gain=2)
