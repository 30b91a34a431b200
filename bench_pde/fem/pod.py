"""Proper orthogonal decomposition in the H1 inner product."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bench_pde.arguments import whole
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field, nodal_array, shape_text
from bench_pde.fem.norms import apply_gram
from bench_pde.fem.omitted_dimension import cube_hint, dimension_to_read

# Fields are processed in batches of at most BATCH_FIELDS fields and BATCH_NODES nodes.
BATCH_FIELDS, BATCH_NODES = 128, 2**24
# Squared singular values below this share of the largest are rounding noise.
NOISE = 1e-15


def _flat(fields: Field) -> Field:
    return fields.reshape(len(fields), -1)


def _batches(fields: Field) -> list[slice]:
    """Return slices that cut the fields into batches which are small enough to copy."""
    size = max(min(BATCH_FIELDS, BATCH_NODES // math.prod(np.shape(fields)[1:])), 1)
    return [slice(start, start + size) for start in range(0, len(fields), size)]


def _inner_products(fields: Field) -> Field:
    """Return the H1 inner products of all pairs of fields, in the lower triangle of a matrix."""
    products = np.zeros((len(fields), len(fields)))
    for rows in _batches(fields):
        batch = _flat(apply_gram(fields[rows], dimension=fields.ndim - 1))
        products[rows.start :, rows] = _flat(fields[rows.start :]) @ batch.T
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
    def fit(cls, snapshots: Field, rank: int, *, dimension: int | None = None) -> Self:
        """Compute the basis that approximates some fields best, by the method of snapshots.

        Parameters
        ----------
        snapshots
            The fields, of shape (samples, n+1, n+1). All of them are held in memory.
        rank
            The largest number of modes to keep.
        dimension
            The number of axes of one field, which is 2 by default. With 3, each field is on the
            unit cube, and has a third axis of n+1 nodes.
        """
        dimension = dimension_to_read(dimension, snapshots)
        snapshots, rank = nodal_array(snapshots, "snapshots", dimension), whole(rank, "rank")
        if snapshots.ndim != dimension + 1:
            raise UsageError(
                f"snapshots must be several fields {shape_text(dimension)}, not {snapshots.shape}"
                + cube_hint(snapshots.shape, dimension)
            )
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
        centred = (np.asarray(fields[rows]) - self.mean for rows in _batches(fields))
        modes, dimension = _flat(self.modes).T, self.mean.ndim
        return np.concatenate(
            [_flat(apply_gram(batch, dimension=dimension)) @ modes for batch in centred]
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
