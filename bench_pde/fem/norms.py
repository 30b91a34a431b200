"""Exact L2 and H1 inner products of P1 functions, boundary nodes included.

Both are sums over the mesh's edges. An edge from node a to node b adds h^2/12 (u_a + u_b)^2 to
the squared L2 norm and, unless it is a diagonal, (u_a - u_b)^2 to the squared H1 seminorm.
Edges on the boundary count half. "h1" always means the full norm.
"""

import numpy as np
from numba import uint64
from numpy.typing import ArrayLike

from bench_pde.errors import UsageError, choose
from bench_pde.fem.compiled import ONE, kernel
from bench_pde.fem.grid import Field, as_fields

NORMS = ("h1", "l2")


@kernel
def _edge_sums(a: Field, b: Field) -> tuple[float, float]:
    sums = differences = 0.0
    for j in range(uint64(len(a))):
        sums += (a[j] + b[j]) ** 2
        differences += (a[j] - b[j]) ** 2
    return sums, differences


@kernel
def _squared_norms(fields: Field, out: Field) -> None:
    n = fields.shape[1] - 1
    for index in range(len(fields)):
        u = fields[index]
        mass = stiffness = 0.0
        for i in range(n + 1):
            weight = 0.5 if i == 0 or i == n else 1.0
            sums, differences = _edge_sums(u[i, :-1], u[i, 1:])
            mass += weight * sums
            stiffness += weight * differences
        for i in range(n):
            sums, differences = _edge_sums(u[i, 1:-1], u[i + 1, 1:-1])
            mass += sums + _edge_sums(u[i, :-1], u[i + 1, 1:])[0]
            stiffness += differences
            for j in (0, n):
                mass += 0.5 * (u[i, j] + u[i + 1, j]) ** 2
                stiffness += 0.5 * (u[i, j] - u[i + 1, j]) ** 2
        out[index, 1] = mass / (12 * n * n)
        out[index, 0] = out[index, 1] + stiffness


@kernel
def _gram_at(u: Field, i: int, j: int, mass: float, stiffness: float) -> float:
    n = u.shape[1] - 1
    total, here = 0.0, u[i % len(u), j]
    for di, dj in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)):
        if 0 <= i + di <= n and 0 <= j + dj <= n:
            on_boundary = (di == 0 and i % n == 0) or (dj == 0 and j % n == 0)
            there = u[(i + di) % len(u), j + dj]
            edge = mass * (here + there)
            if di != dj:
                edge += stiffness * (here - there)
            total += 0.5 * edge if on_boundary else edge
    return total


@kernel
def gram_row(u: Field, i: int, stiffness: float, row: Field) -> None:
    """Row i of G u. `u` may be a ring of fewer rows, which has row k at k % len(u)."""
    n = u.shape[1] - 1
    mass = 1 / (12 * n * n)
    for j in range(0, n + 1, n if i % n else 1):
        row[j] = _gram_at(u, i, j, mass, stiffness)
    if i % n:
        above, here, below = u[(i - 1) % len(u)], u[i % len(u)], u[(i + 1) % len(u)]
        for j in range(ONE, uint64(n)):
            cross = above[j] + below[j] + here[j - ONE] + here[j + ONE]
            row[j] = stiffness * (4 * here[j] - cross) + mass * (
                6 * here[j] + cross + above[j - ONE] + below[j + ONE]
            )


@kernel
def _apply_gram(fields: Field, stiffness: float, out: Field) -> None:
    for index in range(len(fields)):
        for i in range(fields.shape[1]):
            gram_row(fields[index], i, stiffness, out[index, i])


def squared_norms(u: ArrayLike) -> Field:
    """The squared H1 and L2 norms, in the order of NORMS: (..., n+1, n+1) -> (..., 2)."""
    fields = as_fields(u, "u")
    out = np.empty((*fields.shape[:-2], 2))
    _squared_norms(fields.reshape(-1, *fields.shape[-2:]), out.reshape(-1, 2))
    return out


def squared_norm(u: ArrayLike, norm: str = "h1") -> Field:
    """Return the squared norm of each field, integrated exactly.

    Parameters
    ----------
    u
        The nodal values of one or more fields, of shape (..., n+1, n+1).
    norm
        The norm to use, which is "h1" for the full H1 norm or "l2" for the L2 norm.
    """
    return squared_norms(u)[..., NORMS.index(choose("norm", norm, NORMS))]


def apply_gram(u: ArrayLike, norm: str = "h1") -> Field:
    """Multiply fields by the Gram matrix G of a norm.

    The sum of `v * apply_gram(u)` over all nodes is the inner product of u and v.

    Parameters
    ----------
    u
        The nodal values of one or more fields, of shape (..., n+1, n+1).
    norm
        The norm to use, which is "h1" for the full H1 norm or "l2" for the L2 norm.
    """
    fields = as_fields(u, "u")
    out = np.empty_like(fields)
    shape = (-1, *fields.shape[-2:])
    stiffness = float(choose("norm", norm, NORMS) == "h1")
    _apply_gram(fields.reshape(shape), stiffness, out.reshape(shape))
    return out


def mean_relative_error(predicted: ArrayLike, truth: ArrayLike, norm: str = "h1") -> float:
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
    """
    ours, true = (a if hasattr(a, "shape") else np.asarray(a) for a in (predicted, truth))
    if np.shape(ours) != np.shape(true):
        raise UsageError(f"predicted has shape {np.shape(ours)}, but truth has {np.shape(true)}")
    pairs = zip(ours, true, strict=True) if len(np.shape(true)) > 2 else [(ours, true)]  # type: ignore[arg-type]
    error = size = 0.0
    for index, (one, other) in enumerate(pairs):
        u, v = as_fields(one, "predicted"), as_fields(other, "truth")
        for name, field in (("predicted", u), ("truth", v)):
            if not np.isfinite(field).all():
                raise UsageError(f"{name} holds NaN or infinity in sample {index}")
        error += squared_norm(u - v, norm).sum()
        size += squared_norm(v, norm).sum()
    if size == 0:
        raise UsageError("truth is empty or zero everywhere, so no relative error exists")
    return float(np.sqrt(error / size))
