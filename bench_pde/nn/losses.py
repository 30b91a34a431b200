"""The exact H1 norm of P1 functions, in torch. `fem.norms` explains the sums over edges."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from bench_pde.fem.boundary import ZERO, Boundary


@functools.lru_cache(maxsize=32)
def _edge_weights(nodes: int, dtype: torch.dtype, device: torch.device) -> Tensor:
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
    """Zero on the sides that have a value."""
    left, right, bottom, top = boundary.fixed
    return pad(u[(..., *boundary.unknowns(u.shape[-1] - 1))], (bottom, top, left, right))


def with_boundary(u: Tensor, boundary: Boundary) -> Tensor:
    """With its values on the sides that have one."""
    if not any(boundary.sides):
        return u
    return zero_boundary(u, boundary) + u.new_tensor(boundary.values(u.shape[-1] - 1))
