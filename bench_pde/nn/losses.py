"""The H1 norm and the boundary values of P1 functions in PyTorch. `fem.norms` derives the norm."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from bench_pde.fem.boundary import ZERO, Boundary


@functools.lru_cache(maxsize=32)
def _edge_weights(nodes: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a weight for each grid line, which is 1/2 on the boundary and 1 elsewhere."""
    return pad(torch.ones(nodes - 2, dtype=dtype, device=device), (1, 1), value=0.5)


def squared_h1_norm(u: Tensor) -> Tensor:
    """Return the squared full H1 norm of each field.

    Parameters
    ----------
    u
        The nodal values of one or more fields, of shape (..., n+1, n+1).
    """
    u = torch.as_tensor(u)
    nodes = u.shape[-1]
    weights, mass = _edge_weights(nodes, u.dtype, u.device), 1 / (12 * (nodes - 1) ** 2)
    total = mass * (u[..., :-1, :-1] + u[..., 1:, 1:]).square().sum((-2, -1))
    for a, b, axis in ((u[..., :-1, :], u[..., 1:, :], -2), (u[..., :-1], u[..., 1:], -1)):
        total = total + ((a - b).square() + mass * (a + b).square()).sum(axis) @ weights
    return total


def zero_boundary(u: Tensor, boundary: Boundary = ZERO) -> Tensor:
    """Return a copy of the fields with zeros on the Dirichlet boundaries."""
    left, right, bottom, top = boundary.fixed
    return pad(u[(..., *boundary.unknowns(u.shape[-1] - 1))], (bottom, top, left, right))


def with_boundary(u: Tensor, boundary: Boundary) -> Tensor:
    """Return the fields with the prescribed values on the Dirichlet boundaries.

    If all those values are zero, the fields must be zero there already, and are not changed.
    """
    if not any(boundary.sides):
        return u
    return zero_boundary(u, boundary) + u.new_tensor(boundary.values(u.shape[-1] - 1))
