"""Exact L2 and H1 inner products of P1 functions, boundary nodes included.

"h1" always means the full norm, which includes the L2 part.
"""

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.errors import UsageError, choose
from bench_pde.fem.grid import Field, Grid, as_fields
from bench_pde.fem.omitted_dimension import dimension_to_read

NORMS = ("h1", "l2")


def squared_norms(u: ArrayLike, dimension: int = 2) -> Field:
    """Return the squared H1 and L2 norms of each field, along a last axis of length 2."""
    fields = as_fields(u, "u", dimension)
    return Grid.of(fields, dimension).squared_norms(fields)


def squared_norm(u: ArrayLike, norm: str = "h1", *, dimension: int | None = None) -> Field:
    """Return the squared norm of each field, integrated exactly.

    Parameters
    ----------
    u
        The nodal values of one or more fields, of shape (..., n+1, n+1).
    norm
        The norm to use, which is "h1" for the full H1 norm or "l2" for the L2 norm.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each field is on the unit
        cube, and has a third axis of n+1 nodes. It must be given if the array may hold cubes.
    """
    norms = squared_norms(u, dimension_to_read(dimension, u))
    return norms[..., NORMS.index(choose("norm", norm, NORMS))]


def apply_gram(u: ArrayLike, norm: str = "h1", *, dimension: int | None = None) -> Field:
    """Multiply fields by the Gram matrix G of a norm.

    The sum of `v * apply_gram(u)` over all nodes is the inner product of u and v.

    Parameters
    ----------
    u
        The nodal values of one or more fields, of shape (..., n+1, n+1).
    norm
        The norm to use, which is "h1" for the full H1 norm or "l2" for the L2 norm.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each field is on the unit
        cube, and has a third axis of n+1 nodes. It must be given if the array may hold cubes.
    """
    dimension = dimension_to_read(dimension, u)
    fields = as_fields(u, "u", dimension)
    return Grid.of(fields, dimension).apply_gram(fields, choose("norm", norm, NORMS))


def mean_relative_error(
    predicted: ArrayLike, truth: ArrayLike, norm: str = "h1", *, dimension: int | None = None
) -> float:
    """Return the benchmark's relative error of some predictions, MRH1 or MRL2.

    The error is `sqrt(sum |predicted - truth|^2 / sum |truth|^2)`, where both sums run over the
    samples. It is computed in float64. The arrays are read one sample at a time, so they need not
    fit into memory.

    Parameters
    ----------
    predicted
        The predicted fields, of shape (samples, n+1, n+1).
    truth
        The true fields, of the same shape.
    norm
        The norm to use, which is "h1" for the full H1 norm or "l2" for the L2 norm.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each field is on the unit
        cube, and has a third axis of n+1 nodes. It must be given if the array may hold cubes.
    """
    predictions, truths = (a if hasattr(a, "shape") else np.asarray(a) for a in (predicted, truth))
    if np.shape(predictions) != np.shape(truths):
        raise UsageError(
            f"predicted has shape {np.shape(predictions)}, but truth has {np.shape(truths)}"
        )
    dimension = dimension_to_read(dimension, truths)
    is_batch = len(np.shape(truths)) > dimension
    pairs = zip(predictions, truths, strict=True) if is_batch else [(predictions, truths)]  # type: ignore[arg-type]
    error = size = 0.0
    for index, (prediction, true_field) in enumerate(pairs):
        u, v = (
            as_fields(prediction, "predicted", dimension),
            as_fields(true_field, "truth", dimension),
        )
        for name, field in (("predicted", u), ("truth", v)):
            if not np.isfinite(field).all():
                raise UsageError(f"{name} holds NaN or infinity in sample {index}")
        error += squared_norm(u - v, norm, dimension=dimension).sum()
        size += squared_norm(v, norm, dimension=dimension).sum()
    if size == 0:
        raise UsageError("truth is empty or zero everywhere, so no relative error exists")
    return float(np.sqrt(error / size))
