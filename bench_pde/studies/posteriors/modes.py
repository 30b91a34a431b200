"""Sorting particles into the separate modes of a posterior, by the hill-valley test.

Two particles belong to one mode if the density halfway between them is not clearly lower than at
both of them (Ursem, 1999). A log-concave posterior therefore has one mode, in any dimension. A
strongly curved one is cut into nearly straight pieces, which suits the proposals too. The labels
only guide proposals and resampling, so a wrong label costs time and cannot bias the draws.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.evaluator import States

Labels = NDArray[np.intp]

MOST_MODES = 8
# A fall of the log-density by more than this is a valley.
VALLEY_DEPTH = 1


def find_modes(particles: States, evaluate: Callable[[Field], States], beta: float) -> Labels:
    """Return the number of each particle's mode, for the likelihood to the power `beta`.

    The most likely particle without a label leads a new mode. A particle joins it if no valley
    lies between the two, unless the particle has already joined a leader that is nearer.
    """
    energy = particles.energy(beta)
    labels, distances = np.full(len(particles), -1), np.full(len(particles), np.inf)
    leaders: list[np.intp] = []
    while (labels < 0).any() and len(leaders) < MOST_MODES:
        leader = np.where(labels < 0, energy, np.inf).argmin()
        to_leader = np.linalg.norm(particles.z - particles.z[leader], axis=1)
        tested = np.flatnonzero(to_leader < distances)
        halfway = evaluate((particles.z[tested] + particles.z[leader]) / 2).energy(beta)
        joining = tested[halfway <= np.maximum(energy[tested], energy[leader]) + VALLEY_DEPTH]
        labels[joining], distances[joining] = len(leaders), to_leader[joining]
        leaders.append(leader)
    left_over = labels < 0
    gaps = particles.z[left_over, None] - particles.z[leaders]
    labels[left_over] = np.linalg.norm(gaps, axis=2).argmin(1)
    return labels
