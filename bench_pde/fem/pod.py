"""Proper orthogonal decomposition in the H1 inner product."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bench_pde.arguments import whole
from bench_pde.fem.grid import Field, square_array
from bench_pde.fem.norms import apply_gram

# Fields are taken so many at a time, or fewer if they have more than so many nodes together.
BLOCK, BLOCK_NODES = 128, 2**24
# Squared singular values below this share of the largest are rounding noise.
NOISE = 1e-15


def _flat(fields: Field) -> Field:
    return fields.reshape(len(fields), -1)


def _blocks(fields: Field) -> list[slice]:
    size = max(min(BLOCK, BLOCK_NODES // np.shape(fields)[-1] ** 2), 1)
    return [slice(start, start + size) for start in range(0, len(fields), size)]


def _inner_products(fields: Field) -> Field:
    """The lower triangle of the H1 Gram matrix."""
    products = np.zeros((len(fields), len(fields)))
    for rows in _blocks(fields):
        block = _flat(apply_gram(fields[rows]))
        products[rows.start :, rows] = _flat(fields[rows.start :]) @ block.T
    return products


@dataclass(frozen=True)
class PodBasis:
    """A basis of principal components, in which a few numbers describe a field.

    `PodBasis.fit` computes the basis by proper orthogonal decomposition (POD) in the H1 norm.
    """

    mean: Field
    """The mean of the fields from which the basis was computed, of shape (n+1, n+1)."""
    modes: Field
    """The H1-orthonormal basis functions, strongest first, of shape (rank, n+1, n+1)."""

    @classmethod
    def fit(cls, snapshots: Field, rank: int) -> Self:
        """Compute the basis that approximates some fields best, by the method of snapshots.

        Parameters
        ----------
        snapshots
            The fields, of shape (samples, n+1, n+1). All of them are held in memory.
        rank
            The largest number of modes to keep.
        """
        snapshots, rank = square_array(snapshots, "snapshots"), whole(rank, "rank")
        mean = snapshots.mean(0, dtype=np.float64)
        centred = snapshots - mean
        energies, vectors = np.linalg.eigh(_inner_products(centred))
        kept = np.flatnonzero(energies > NOISE * max(energies[-1], 0))[::-1][:rank]
        if not len(kept):
            raise ValueError("a basis needs at least two different training solutions")
        modes = np.tensordot((vectors[:, kept] / np.sqrt(energies[kept])).T, centred, 1)
        del centred
        # Weak modes lose their orthogonality to rounding, and one Cholesky step restores it.
        factor = np.linalg.cholesky(_inner_products(modes))
        return cls(mean, np.tensordot(np.linalg.inv(factor), modes, 1))

    def project(self, fields: Any) -> Field:
        """Return the coefficients of each field's best approximation, of shape (samples, rank).

        Parameters
        ----------
        fields
            The fields to approximate, of shape (samples, n+1, n+1). They may be an array that is
            read on demand, such as `Samples.u`.
        """
        blocks = (fields[rows] for rows in _blocks(fields))
        modes = _flat(self.modes).T
        return np.concatenate(
            [_flat(apply_gram(np.asarray(block) - self.mean)) @ modes for block in blocks]
        )

    def observed(self, observe: Callable[[Field], Field]) -> Self:
        """Return a basis whose `expand` gives the outputs of `observe` instead of whole fields.

        Parameters
        ----------
        observe
            A linear function that maps fields of shape (batch, n+1, n+1) to a few numbers each, of
            shape (batch, outputs), such as the values of u at some points.
        """
        return type(self)(observe(self.mean[None])[0], observe(self.modes))

    def expand(self, coefficients: Field) -> Field:
        """Return the fields that have the given coefficients, of shape (samples, n+1, n+1).

        Parameters
        ----------
        coefficients
            The weight of each mode in each field, of shape (samples, rank).
        """
        fields = np.tensordot(coefficients, self.modes, 1)
        fields += self.mean
        return fields
