"""One Metropolis-Hastings step for a batch of states, built on a mixture that fits the posterior.

Each state first draws the component that it belongs to. In that component's coordinates, the state
is rotated towards a fresh draw, as in preconditioned Crank-Nicolson (Cotter et al., 2013). To jump
between modes, it then takes the same coordinates in another component. Both parts leave the mixture
invariant, so the acceptance ratio is that of the posterior divided by the mixture. Every mode
therefore gets its true weight, however poor the fit is.

With a gradient, a step is Hamiltonian Monte Carlo whose Gaussian part is exact (Beskos et al.,
2011), followed by a jump.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.evaluator import States
from bench_pde.studies.posteriors.mixture import TAILS, Component, Mixture
from bench_pde.studies.posteriors.modes import Labels

Evaluate = Callable[[Field], States]

# The step's angle is tuned to accept these shares of the proposals.
ACCEPTANCE, ACCEPTANCE_WITH_GRADIENT = 0.3, 0.75
# A Hamiltonian path rotates by PATH_ANGLE in all, in at most MOST_PATH_STEPS steps.
PATH_ANGLE, MOST_PATH_STEPS = 1.2, 16
# Without a gradient, this share of the proposals draws its component afresh.
JUMP_SHARE = 0.5
# A Jacobian is fitted to this number of recent proposals, plus four for each parameter.
SECANTS = 512


class Proposals:
    """The Markov steps of the sampler, with the mixture and the step size that they adapt."""

    def __init__(self, p: int, random: np.random.Generator) -> None:
        self.random, self.mixture, self._angle = random, Mixture.prior(p), 0.5
        # For each recent batch, this holds where its proposals began, their steps, and the changes
        # in their residuals.
        self._secants: deque[tuple[Field, Field, Field]] = deque()
        self._secant_count, self._most_secants = 0, SECANTS + 4 * p
        self._excess_acceptance: list[float] = []

    def _note_secants(self, old: States, new: States, rows: Field | slice = slice(None)) -> None:
        """Remember how the residuals changed from `old` to `new`, for estimating Jacobians."""
        steps = (new.z - old.z)[rows]
        self._secants.append((old.z[rows], steps, (new.residuals - old.residuals)[rows]))
        self._secant_count += len(steps)
        while self._secant_count - len(self._secants[0][0]) >= self._most_secants:
            self._secant_count -= len(self._secants.popleft()[0])

    def _jacobians(self, z: Field, labels: Labels) -> list[Field]:
        """Estimate the Jacobian of the residuals in each mode, from the recent proposals."""
        starts, steps, changes = map(np.concatenate, zip(*self._secants, strict=True))
        overall = np.linalg.lstsq(steps, changes)[0]
        if not labels.any():
            return [overall.T]
        # A mode with few proposals of its own keeps the overall Jacobian in the other directions.
        unexplained, nearest = changes - steps @ overall, labels[cdist(starts, z).argmin(1)]
        groups = (nearest == mode for mode in range(labels.max() + 1))
        return [
            (overall + np.linalg.lstsq(steps[in_mode], unexplained[in_mode])[0]).T
            for in_mode in groups
        ]

    def fit_modes(self, z: Field, labels: Labels, beta: float) -> None:
        """Fit one component of the mixture to each mode. `labels` numbers the modes from 0."""
        if self._secants:
            self._slopes = self._jacobians(z, labels)
            self.refit(z, labels, beta)

    def refit(self, z: Field, labels: Labels, beta: float) -> None:
        """Fit the components again to the states `z`, keeping the Jacobians of the modes."""
        components = [
            Component.fitted(z[labels == mode], jacobian, beta)
            for mode, jacobian in enumerate(self._slopes)
        ]
        self.mixture = Mixture(components, np.bincount(labels).astype(float))

    def labels(self, z: Field) -> Labels:
        """Return the component that each state most likely belongs to."""
        return np.asarray(self.mixture.log_densities(self.mixture.standardised(z)).argmax(0))

    def tune(self, gain: float) -> None:
        """Widen or narrow the steps, according to the acceptance rate since the last call."""
        if self._excess_acceptance:
            factor = math.exp(gain * np.mean(self._excess_acceptance))
            self._angle = min(self._angle * factor, math.pi)
        self._excess_acceptance.clear()

    def _angles(self, count: int) -> Field:
        """Draw a column of `count` rotation angles around the tuned angle."""
        return np.minimum(self._angle * self.random.uniform(0.3, 1.5, (count, 1)), math.pi / 2)

    def _draw_components(self, z: Field) -> tuple[Labels, Field, Field]:
        """Draw the component that each row of `z` belongs to.

        Returns the components, the standardised coordinates in them, and the log-densities of all
        components.
        """
        standardised = self.mixture.standardised(z)
        densities = self.mixture.log_densities(standardised)
        components = (densities + self.random.gumbel(size=densities.shape)).argmax(0)
        return components, standardised[components, np.arange(len(z))], densities

    def _accept_or_reject(self, old: States, new: States, log_ratio: Field) -> tuple[States, Field]:
        """Accept or reject each proposal, and return the next states and the acceptance chances."""
        chances = np.exp(np.minimum(log_ratio, 0))
        return old.replaced(self.random.random(len(old)) < chances, new), chances

    def _rotate_and_jump(
        self, old: States, evaluate: Evaluate, beta: float, jump_share: float
    ) -> tuple[States, Field]:
        """Take one step without a gradient, in which the share `jump_share` may change its mode.

        Returns the next states, and the acceptance chances of the states that did not jump.
        """
        mixture, count = self.mixture, len(old)
        components, x, densities = self._draw_components(old.z)
        # A Student distribution is a normal distribution with a random scale, which is drawn given
        # x.
        squares = TAILS + np.square(x).sum(1)
        scales = np.sqrt(squares / self.random.chisquare(TAILS + x.shape[1], count))[:, None]
        angles = self._angles(count)
        x = np.cos(angles) * x + np.sin(angles) * scales * self.random.standard_normal(x.shape)
        targets = components
        if len(mixture) > 1:
            afresh = self.random.choice(len(mixture), count, p=mixture.weights)
            targets = np.where(self.random.random(count) < jump_share, afresh, components)
        new = evaluate(mixture.restored(x)[targets, np.arange(count)])
        stayed = targets == components
        self._note_secants(old, new, stayed)
        before = np.logaddexp.reduce(densities)
        after = np.logaddexp.reduce(mixture.log_densities(mixture.standardised(new.z)))
        states, chances = self._accept_or_reject(
            old, new, old.energy(beta) + before - new.energy(beta) - after
        )
        return states, chances[stayed]

    def _follow_gradient(
        self, old: States, evaluate: Evaluate, beta: float
    ) -> tuple[States, Field]:
        """Return the states after one Hamiltonian path, and their chances of acceptance."""
        mixture, angles = self.mixture, self._angles(len(old))
        components, x, densities = self._draw_components(old.z)
        own_component = (components, np.arange(len(old)))

        def kick(x: Field, states: States) -> Field:
            """Return the change of velocity in half a step, from the non-Gaussian part of the
            energy.
            """
            gradient = mixture.standardised_gradient(states.z + beta * states.gradient)[
                own_component
            ]
            push = angles / 2 * (x - gradient)
            # Without a bound, an unstable path would go on to fields that cannot be solved.
            return np.asarray(push / np.maximum(np.sqrt(np.square(push).mean(1))[:, None], 1))

        velocity = first_velocity = self.random.standard_normal(x.shape)
        new, cos, sin = old, np.cos(angles), np.sin(angles)
        for _ in range(min(math.ceil(PATH_ANGLE / self._angle), MOST_PATH_STEPS)):
            velocity = velocity + kick(x, new)
            x, velocity = cos * x + sin * velocity, cos * velocity - sin * x
            last, new = new, evaluate(mixture.restored(x)[own_component])
            velocity = velocity + kick(x, new)
        self._note_secants(last, new)

        def total_energy(states: States, velocity: Field, densities: Field) -> Field:
            membership = densities[own_component] - np.logaddexp.reduce(densities)
            return np.asarray(states.energy(beta) + np.square(velocity).sum(1) / 2 - membership)

        after = total_energy(new, velocity, mixture.log_densities(mixture.standardised(new.z)))
        return self._accept_or_reject(
            old, new, total_energy(old, first_velocity, densities) - after
        )

    def step(self, states: States, evaluate: Evaluate, beta: float) -> States:
        """Take a step that leaves the prior times the likelihood to the power `beta` invariant."""
        if states.gradient.size:
            states, chances = self._follow_gradient(states, evaluate, beta)
            self._excess_acceptance.append(chances.mean() - ACCEPTANCE_WITH_GRADIENT)
            if len(self.mixture) > 1:
                states, _ = self._rotate_and_jump(states, evaluate, beta, jump_share=1)
            return states
        states, chances = self._rotate_and_jump(states, evaluate, beta, JUMP_SHARE)
        if len(chances):
            self._excess_acceptance.append(chances.mean() - ACCEPTANCE)
        return states
