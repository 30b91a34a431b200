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
    """A basis in which few numbers describe a field."""

    mean: Field
    """(n+1, n+1)."""
    modes: Field
    """H1-orthonormal, and the strongest first: (rank, n+1, n+1)."""

    @classmethod
    def fit(cls, snapshots: Field, rank: int) -> Self:
        """Find the best basis by the method of snapshots, which holds them in memory.

        Parameters
        ----------
        snapshots
            Fields, (samples, n+1, n+1).
        rank
            The most modes to keep.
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
        """Return the coefficients of the best approximations, (samples, rank).

        Parameters
        ----------
        fields
            (samples, n+1, n+1). They may be lazy.
        """
        blocks = (fields[rows] for rows in _blocks(fields))
        modes = _flat(self.modes).T
        return np.concatenate(
            [_flat(apply_gram(np.asarray(block) - self.mean)) @ modes for block in blocks]
        )

    def observed(self, observe: Callable[[Field], Field]) -> Self:
        """Return the basis whose `expand` gives a linear function's outputs in place of fields.

        Parameters
        ----------
        observe
            From fields (batch, n+1, n+1) to (batch, outputs).
        """
        return type(self)(observe(self.mean[None])[0], observe(self.modes))

    def expand(self, coefficients: Field) -> Field:
        """Return the fields (samples, n+1, n+1) that have these coefficients.

        Parameters
        ----------
        coefficients
            (samples, rank).
        """
        fields = np.tensordot(coefficients, self.modes, 1)
        fields += self.mean
        return fields
