"""One Metropolis step for all chains, and the Gaussian around which it is made.

A step turns the state towards a fresh draw from that Gaussian, as preconditioned Crank-Nicolson
does (Cotter et al., 2013). With a gradient, it makes several turns with kicks between them, which
is Hamiltonian Monte Carlo whose Gaussian part is exact (Beskos et al., 2011).
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from bench_pde.fem.grid import Field

# With more parameters, only the directions that the measurements see depart from the prior.
FULL_RANK = 128
# The share of steps to accept, without a gradient and with one.
ACCEPTANCE = (0.3, 0.75)
MOST_TURNS, TAILS = 16, 15
# This share of steps moves by the difference of two earlier states, which crosses between modes.
JUMPS = 0.05


@dataclass(frozen=True)
class States:
    """A row for each chain, as in `Evaluated`."""

    z: Field
    residuals: Field
    gradient: Field

    @property
    def misfit(self) -> Field:
        return np.asarray(np.square(self.residuals).sum(1) / 2)

    def energy(self, beta: float) -> Field:
        """The negative log-posterior, with the likelihood to the power `beta`."""
        return np.asarray(beta * self.misfit + np.square(self.z).sum(1) / 2)

    def unless(self, is_taken: Field, other: Self) -> Self:
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return type(self)(*(np.where(is_taken[:, None], new, old) for new, old in pairs))

    def __getitem__(self, rows: Field) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))


Evaluate = Callable[[Field], States]


class Proposals:
    """z = mean + x @ root, where x is standard normal. Beyond `basis`, the root is the identity."""

    def __init__(self, start: Field, random: np.random.Generator) -> None:
        chains, p = start.shape
        self.random, self.angle, self._history = random, 0.5, start
        self._mean, self._basis = np.zeros(p), np.zeros((0, p))
        self._root = self._inverse = np.zeros((0, 0))
        self._secants: deque[tuple[Field, Field]] = deque(maxlen=8 + 4 * p // chains)
        self._excess: list[float] = []

    def _times(self, x: Field, matrix: Field) -> Field:
        inner = x @ self._basis.T
        return np.asarray(x + (inner @ matrix - inner) @ self._basis)

    def fit(self, history: Field, beta: float) -> None:
        """To states (steps, chains, p), as far as they know better than a linearised problem."""
        moves, changes = (np.concatenate(parts) for parts in zip(*self._secants, strict=True))
        jacobian, p = np.linalg.lstsq(moves, changes)[0].T, history.shape[-1]
        _, slopes, basis = np.linalg.svd(jacobian, full_matrices=len(jacobian) < p <= FULL_RANK)
        widths = (1 + beta * np.pad(slopes, (0, len(basis) - len(slopes))) ** 2) ** -0.5
        mean = history.mean((0, 1)) @ basis.T
        x, one = (history @ basis.T - mean) / widths, np.eye(len(basis))
        halves = (x[:, start::2].reshape(-1, len(basis)) for start in (0, 1))
        first, second = (half.T @ half / len(half) - one for half in halves)
        # What two halves of the chains agree on is no noise.
        trust = np.vdot(first, second) / np.square((first + second) / 2).sum()
        covariance = one + np.clip(trust, 0, 1 - 1e-9) * (first + second) / 2
        self._mean, self._basis, self._history = mean @ basis, basis, history.reshape(-1, p)
        self._root = np.linalg.cholesky(covariance).T * widths
        self._inverse = np.linalg.inv(self._root)

    def tune(self, gain: float) -> None:
        """Make the angle follow the acceptance since the last call."""
        if self._excess:
            self.angle = min(self.angle * math.exp(gain * np.mean(self._excess)), math.pi)
        self._excess.clear()

    def _angles(self, count: int) -> Field:
        return np.minimum(self.angle * self.random.uniform(0.3, 1.5, (count, 1)), math.pi / 2)

    def _turned(self, old: States, evaluate: Evaluate) -> tuple[States, Field]:
        """The proposal, and the log of the ratio of the ways back and forth.

        The fresh draw has Student's tails, or a chain would stick wherever the posterior has any.
        """
        x, angle = self._times(old.z - self._mean, self._inverse), self._angles(len(old.z))
        degrees, before = TAILS + x.shape[1], TAILS + np.square(x).sum(1)
        scale = np.sqrt(before / self.random.chisquare(degrees, len(x)))[:, None]
        x = np.cos(angle) * x + np.sin(angle) * scale * self.random.standard_normal(x.shape)
        new = evaluate(self._mean + self._times(x, self._root))
        self._secants.append((new.z - old.z, new.residuals - old.residuals))
        return new, degrees / 2 * np.log((TAILS + np.square(x).sum(1)) / before)

    def _kicked(self, old: States, evaluate: Evaluate, beta: float) -> tuple[States, Field]:
        """The same, along the gradient."""
        x, angle = self._times(old.z - self._mean, self._inverse), self._angles(len(old.z))
        new, start = old, self.random.standard_normal(x.shape)

        def kicked(v: Field) -> Field:
            push = angle / 2 * (x - self._times(new.z + beta * new.gradient, self._root.T))
            # Bounded, or an unstable path would go on to fields that cannot be solved.
            return np.asarray(v + push / np.maximum(np.sqrt(np.square(push).mean(1))[:, None], 1))

        v = start
        for _ in range(min(math.ceil(1.2 / self.angle), MOST_TURNS)):
            v = kicked(v)
            x, v = np.cos(angle) * x + np.sin(angle) * v, np.cos(angle) * v - np.sin(angle) * x
            last, new = new, evaluate(self._mean + self._times(x, self._root))
            v = kicked(v)
        self._secants.append((new.z - last.z, new.residuals - last.residuals))
        return new, (np.square(start).sum(1) - np.square(v).sum(1)) / 2

    def step(self, old: States, evaluate: Evaluate, beta: float) -> States:
        if is_jump := self._secants and self.random.random() < JUMPS:
            ends = self._history[self.random.integers(len(self._history), size=(2, len(old.z)))]
            new, ratio = evaluate(old.z + ends[0] - ends[1]), np.zeros(1)
        elif old.gradient.size:
            new, ratio = self._kicked(old, evaluate, beta)
        else:
            new, ratio = self._turned(old, evaluate)
        chance = np.exp(np.minimum(old.energy(beta) - new.energy(beta) + ratio, 0))
        if not is_jump:
            self._excess.append(chance.mean() - ACCEPTANCE[bool(old.gradient.size)])
        return old.unless(self.random.random(len(chance)) < chance, new)
