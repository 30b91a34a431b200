"""The H1 norm and the boundary values of P1 functions in PyTorch."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bench_pde.fem.boundary import ZERO, Boundary
from bench_pde.fem.mesh import in_every_cell, simplices
from bench_pde.fem.omitted_dimension import dimension_to_read

# The direction of an edge of the mesh, which takes one step or none along each axis.
Steps = tuple[int, ...]


def edge_ends(u: Tensor, steps: Steps) -> tuple[Tensor, Tensor]:
    """Return the fields' values at the lower and at the upper ends of a direction's edges."""
    lower, upper = (
        u[(..., *(end if step else slice(None) for step in steps))]
        for end in (slice(-1), slice(1, None))
    )
    return lower, upper


@functools.lru_cache(maxsize=128)
def _weights(cells: int, steps: Steps, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the volume of the simplices around each edge of a direction, divided by h^2.

    The volume varies only along the axes without a step, and the result is flattened over those.
    With no step at all, the result is for the nodes.
    """
    dimension = len(steps)
    across = [axis for axis, step in enumerate(steps) if not step]
    counts = np.zeros((cells + 1,) * len(across))
    for simplex in simplices(dimension):
        for start, end in itertools.combinations_with_replacement(simplex.corners, 2):
            if tuple(np.subtract(end, start)) == steps:
                counts[in_every_cell(tuple(start[axis] for axis in across))] += 1
    volumes = counts.ravel() * cells ** (2 - dimension) / math.factorial(dimension)
    return torch.tensor(volumes, dtype=dtype, device=device)


def squared_h1_norm(u: Tensor, *, dimension: int | None = None) -> Tensor:
    """Return the squared full H1 norm of each field.

    Parameters
    ----------
    u
        The nodal values of one or more fields, of shape (..., n+1, n+1).
    dimension
        The number of axes of one field, which is 2 by default. With 3, each field is on the unit
        cube, and has a third axis of n+1 nodes. It must be given if the array may hold cubes.
    """
    u, dimension = torch.as_tensor(u), dimension_to_read(dimension, u)
    cells, batch = u.shape[-1] - 1, u.shape[:-dimension]
    mass = 1 / ((dimension + 1) * (dimension + 2) * cells**2)

    def integral(values: Tensor, steps: Steps) -> Tensor:
        along = [axis - dimension for axis, step in enumerate(steps) if step]
        weights = _weights(cells, steps, u.dtype, u.device)
        return (values.sum(along) if along else values).reshape(*batch, len(weights)) @ weights

    # On a simplex in d dimensions, the gradient's components are the differences along the edges
    # that follow an axis. The integral of u^2 is proportional to the sum of (a + b)^2 over all
    # edges from a to b, less d - 2 times the sum of a^2 over the corners.
    terms = []
    for steps in itertools.product((1, 0), repeat=dimension):
        a, b = edge_ends(u, steps)
        if sum(steps) > 1:
            terms.append(mass * integral((a + b).square(), steps))
        elif any(steps):
            terms.append(integral((a - b).square() + mass * (a + b).square(), steps))
        elif dimension > 2:
            terms.append((2 - dimension) * mass * integral(u.square(), steps))
    return sum(terms[1:], terms[0])


def zero_boundary(u: Tensor, boundary: Boundary = ZERO) -> Tensor:
    """Return a copy of the fields with zeros on the Dirichlet boundaries."""
    ends = [*zip(boundary.fixed[::2], boundary.fixed[1::2], strict=True)]
    return pad(u[(..., *boundary.unknowns(u.shape[-1] - 1))], sum(reversed(ends), ()))


def with_boundary(u: Tensor, boundary: Boundary) -> Tensor:
    """Return the fields with the prescribed values on the Dirichlet boundaries.

    If all those values are zero, the fields must be zero there already, and are not changed.
    """
    if not any(boundary.sides):
        return u
    return zero_boundary(u, boundary) + u.new_tensor(boundary.values(u.shape[-1] - 1))
