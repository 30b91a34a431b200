"""A mixture of Student distributions that approximates a posterior, with a component per mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bench_pde.fem.grid import Field

# With more parameters than this, a component differs from the prior only in the directions that
# affect the measurements.
FULL_RANK = 128
# These are the degrees of freedom. With normal tails, a chain would get stuck wherever the
# posterior's tails are wider.
TAILS = 15


@dataclass(frozen=True)
class Component:
    """One component of the mixture, as a map from standardised coordinates x to z.

    Within the span of the rows of `basis`, z = mean + x @ root. Outside that span, z = x.
    """

    mean: Field
    basis: Field
    root: Field

    @classmethod
    def fitted(cls, z: Field, jacobian: Field, beta: float) -> Self:
        """Fit a component to the states `z` of one mode, whose residuals have this Jacobian.

        The covariance starts as that of the linearised problem. It moves towards the covariance of
        the states as far as their first and second halves agree, because that part is not sampling
        noise.
        """
        p = z.shape[1]
        _, slopes, basis = np.linalg.svd(jacobian, full_matrices=len(jacobian) < p <= FULL_RANK)
        widths = (1 + beta * np.pad(slopes, (0, len(basis) - len(slopes))) ** 2) ** -0.5
        mean, covariance = z.mean(0) @ basis.T, np.eye(len(basis))
        if len(z) > 2 * len(basis):
            halves = np.array_split((z @ basis.T - mean) / widths, 2)
            first, second = (half.T @ half / len(half) - covariance for half in halves)
            excess = (first + second) / 2
            # A share below 1 keeps the covariance positive if the states are copies of each other.
            covariance += (
                np.clip(np.vdot(first, second) / np.vdot(excess, excess), 0, 0.99) * excess
            )
        return cls(mean @ basis, basis, np.linalg.cholesky(covariance).T * widths)


class Mixture:
    """A weighted mixture of components.

    Each method returns an array whose first axis runs over the components.
    """

    def __init__(self, components: Sequence[Component], weights: Field) -> None:
        self.weights = weights / weights.sum()
        self._means = np.array([component.mean for component in components])[:, None]
        self._bases = np.array([component.basis for component in components])
        self._roots = np.array([component.root for component in components])

    @classmethod
    def prior(cls, p: int) -> Self:
        """Return a mixture of one component that approximates the prior in `p` dimensions."""
        return cls([Component(np.zeros(p), np.zeros((0, p)), np.zeros((0, 0)))], np.ones(1))

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def _inverse_roots(self) -> Field:
        return np.linalg.inv(self._roots)

    @cached_property
    def _log_heights(self) -> Field:
        """The logarithm of each component's weight divided by the volume that it covers."""
        return np.asarray(np.log(self.weights) - np.linalg.slogdet(self._roots)[1])[:, None]

    def _times(self, vectors: Field, matrices: Field) -> Field:
        """Multiply vectors by each component's matrix within its basis, and keep the
        rest of them.
        """
        within = vectors @ self._bases.mT
        return np.asarray(vectors + (within @ matrices - within) @ self._bases)

    def standardised(self, z: Field) -> Field:
        """Return each component's standardised coordinates x for each row of z."""
        return self._times(z - self._means, self._inverse_roots)

    def restored(self, x: Field) -> Field:
        """Return the z that each component assigns to each row of standardised coordinates x."""
        return np.asarray(self._means + self._times(x, self._roots))

    def standardised_gradient(self, gradient: Field) -> Field:
        """Turn gradients with respect to z into gradients with respect to x."""
        return self._times(gradient, self._roots.mT)

    def log_densities(self, standardised: Field) -> Field:
        """Return the logarithm of each component's weight times its density, up to a constant."""
        decay = (TAILS + standardised.shape[-1]) / 2
        return np.asarray(self._log_heights - decay * np.log(TAILS + (standardised**2).sum(2)))
