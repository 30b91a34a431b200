"""Sorts particles into the separate modes of a posterior, by the hill-valley test.

Two particles belong to the same mode unless the density halfway between them is clearly lower than
at the particles (Ursem, 1999). A log-concave posterior therefore has one mode, in any dimension. A
strongly curved posterior is cut into nearly straight pieces, which suits the proposals too.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_pde.errors import ConvergenceError
from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.evaluator import States

Labels = NDArray[np.intp]

# The warm-up distinguishes at most MOST_LABELS modes. The particles outside those modes may have a
# total weight of at most MOST_LEFT_OVER.
MOST_LABELS, MOST_LEFT_OVER = 32, 0.01
# A drop in the log-density by more than this counts as a valley.
VALLEY_DEPTH = 1


def too_many_modes(limit: int) -> ConvergenceError:
    """Return the error for a posterior that has more than `limit` modes."""
    return ConvergenceError(
        f"the posterior has more than {limit} separate modes, and the sampler cannot find the "
        "weights of that many. Add measurements, or remove a symmetry from the parameters."
    )


def find_modes(
    particles: States, weights: Field, evaluate: Callable[[Field], States], beta: float
) -> Labels:
    """Return the number of each particle's mode, for the likelihood to the power `beta`.

    The most likely particle without a label leads a new mode. A particle joins it if no valley
    lies between the two, unless the particle has already joined a leader that is nearer.
    A mode without a label of its own would die out, so too many modes raise ConvergenceError.
    """
    energy = particles.energy(beta)
    labels, distances = np.full(len(particles), -1), np.full(len(particles), np.inf)
    leaders: list[np.intp] = []
    while (labels < 0).any() and len(leaders) < MOST_LABELS:
        leader = np.where(labels < 0, energy, np.inf).argmin()
        to_leader = np.linalg.norm(particles.z - particles.z[leader], axis=1)
        tested = np.flatnonzero(to_leader < distances)
        halfway = evaluate((particles.z[tested] + particles.z[leader]) / 2).energy(beta)
        # A bend is not mistaken for a second mode unless the valley lies below both ends. Once
        # there are several modes, the valley need only lie below the mean of both ends, so that no
        # mode hides inside another.
        is_joined = halfway <= np.maximum(energy[tested], energy[leader]) + VALLEY_DEPTH
        if leaders or not is_joined.all():
            is_joined = halfway <= (energy[tested] + energy[leader]) / 2 + VALLEY_DEPTH
        joining = tested[is_joined]
        labels[joining], distances[joining] = len(leaders), to_leader[joining]
        leaders.append(leader)
    left_over = labels < 0
    if weights[left_over].sum() > MOST_LEFT_OVER:
        raise too_many_modes(MOST_LABELS)
    gaps = particles.z[left_over, None] - particles.z[leaders]
    labels[left_over] = np.linalg.norm(gaps, axis=2).argmin(1)
    return labels
