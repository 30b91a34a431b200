"""Solves the equation in a small basis of earlier solutions, without a network.

This is Galerkin projection onto the mean and the leading POD modes in the H1 norm. If kappa is
affine in y, or is a combination of a few principal components, the reduced matrix is a sum of
precomputed matrices. Otherwise, as for `cookie-variable`, the matrix is projected for every sample,
which is slower than a full solve.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from bench_pde import Baseline, Field, PodBasis, Samples, stiffness_matrix

# A matrix is projected in blocks of this number of rows.
BLOCK = 1024
# The expansion of kappa is tested on this number of unseen fields.
HELD_OUT = 16
# A component is rounding noise if it has less than this share of the largest component's energy.
NOISE = 1e-14


class ReducedBasis(Baseline):
    revision = 1
    dimensions = (2, 3)
    track = "hybrid"
    stochastic = False

    class Options(Baseline.Options):
        modes: PositiveInt = 128
        """The number of POD modes in the basis of u."""
        kappa_terms: NonNegativeInt = 256
        """The largest number of principal components of kappa."""
        kappa_tolerance: PositiveFloat = 2e-5
        """The largest relative root mean square error with which the principal components may
        reproduce an unseen kappa.
        """
        train_samples: PositiveInt | None = 1024
        validation_samples: int | None = 0

    @property
    def is_lifted(self) -> bool:
        """Whether a Dirichlet value is not 0. The first basis function then carries the values."""
        return any(self.task.case.boundary.sides)

    def stiffness(self, kappa: Field) -> Any:
        """Return the stiffness matrix of kappa on the nodes where the basis can be non-zero."""
        boundary = self.task.case.boundary
        conditions = dict.fromkeys(boundary.names, "no-flux") if self.is_lifted else boundary
        return stiffness_matrix(kappa, conditions, dimension=self.task.dimension)

    @property
    def nodes(self) -> tuple[slice, ...]:
        """The slices that select the nodes where the basis can be non-zero."""
        return () if self.is_lifted else self.task.case.boundary.unknowns(self.task.cells)

    def project(self, kappa: Field) -> Field:
        """Return the reduced matrix V^T A(kappa) V, where V is the basis.

        Rows where kappa has its background value, which is its minimum, cost nothing.
        """
        background = kappa.min()
        matrix, total = self.stiffness(kappa - background), background * self.laplacian
        active = np.flatnonzero(matrix.diagonal())
        for start in range(0, len(active), BLOCK):
            rows = active[start : start + BLOCK]
            total += self.basis[rows].T @ (matrix[rows] @ self.basis)
        return np.asarray(total)

    def fit(self, train: Samples, validation: Samples) -> None:
        pod = PodBasis.fit(
            train.u[:], max(self.options.modes - 1, 1), dimension=self.task.dimension
        )
        # The first basis function is the part of the mean that the modes do not span.
        unspanned = pod.expand(pod.project(np.zeros_like(pod.mean)[None]))
        case, cells = self.task.case, self.task.cells
        first = (
            case.boundary.impose(unspanned)
            if self.is_lifted
            else unspanned / np.abs(unspanned).max()
        )
        fields = np.concatenate([first, pod.modes])[:, *self.nodes]
        self.basis = np.ascontiguousarray(fields.reshape(len(fields), -1).T)
        self.load_vector = case.equation.load(cells)[self.nodes].ravel() @ self.basis
        self.laplacian = self.basis.T @ (self.stiffness(np.ones_like(pod.mean)) @ self.basis)
        self.method = "assembled"
        if case.affine:
            centre = case.coefficient(np.zeros(case.p), cells)
            terms = (case.coefficient(y, cells) - centre for y in np.eye(case.p))
            self.method, self.centre = "affine", self.project(centre)
            self.terms = np.array([self.project(term) for term in terms])
        elif self.options.kappa_terms:
            self.try_expansion()

    def try_expansion(self) -> None:
        """Expand kappa in its own principal components, if they reproduce unseen fields."""
        case, cells, count = self.task.case, self.task.cells, self.options.kappa_terms
        shape = self.task.grid.shape
        kappa = np.empty((HELD_OUT + 4 * count, math.prod(shape)))
        for index, row in enumerate(kappa):
            row[:] = case.coefficient(case.sample("train", index), cells).ravel()
        unseen, snapshots = kappa[:HELD_OUT], kappa[HELD_OUT:]
        mean = snapshots.mean(0)
        snapshots -= mean
        energies, vectors = np.linalg.eigh(snapshots @ snapshots.T)
        kept = np.flatnonzero(energies > NOISE * energies[-1])[-count:]
        modes = (vectors[:, kept] / np.sqrt(energies[kept])).T @ snapshots
        modes = np.linalg.inv(np.linalg.cholesky(modes @ modes.T)) @ modes
        offset = mean - modes @ mean @ modes
        errors = (offset + unseen @ modes.T @ modes) / unseen - 1
        if np.sqrt(np.square(errors).mean()) <= self.options.kappa_tolerance:
            self.method, self.kappa_modes = "expanded", modes
            self.centre = self.project(offset.reshape(shape))
            self.terms = np.array([self.project(mode.reshape(shape)) for mode in modes])

    def weights(self, matrices: Field) -> Field:
        """Solve each sample's reduced system, and return the weights of the basis functions."""
        weights = np.ones(matrices.shape[:2])
        # A basis function that carries the boundary values keeps the weight 1.
        known = 1 if self.is_lifted else 0
        loads = self.load_vector[known:] - known * matrices[:, known:, 0]
        weights[:, known:] = np.linalg.solve(matrices[:, known:, known:], loads[..., None])[..., 0]
        return weights

    def as_fields(self, rows: Field) -> Field:
        """Turn rows of values at the basis's nodes into whole fields that are 0 elsewhere."""
        u = np.zeros((len(rows), *self.task.grid.shape))
        u[:, *self.nodes] = rows.reshape(u[:, *self.nodes].shape)
        return u

    def predict(self, y: Field, kappa: Field) -> Field:
        if self.method == "assembled":
            matrices = np.array([self.project(field) for field in kappa])
        else:
            affine = self.method == "affine"
            factors = y if affine else kappa.reshape(len(y), -1) @ self.kappa_modes.T
            matrices = self.centre + np.tensordot(factors, self.terms, 1)
        return self.as_fields(self.weights(matrices) @ self.basis.T)

    def linear_outputs(self, observe: Callable[[Field], Field]) -> Callable[[Field], Field] | None:
        if self.method != "affine":
            return None
        outputs = observe(self.as_fields(self.basis.T))
        return lambda y: self.weights(self.centre + np.tensordot(y, self.terms, 1)) @ outputs
