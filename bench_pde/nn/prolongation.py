"""Moves P1 functions between nested grids, in PyTorch."""

import itertools

from torch import Tensor

from bench_pde.fem.boundary import Index
from bench_pde.nn.losses import edge_ends


def subsampled(x: Tensor, step: int, dimension: int) -> Tensor:
    """Return a view of the fields' values at every `step`-th node along each axis."""
    nodes: Index = (..., *[slice(None, None, step)] * dimension)
    return x[nodes]


def prolong(coarse: Tensor, dimension: int) -> Tensor:
    """Interpolate P1 functions onto the next finer grid, from n+1 to 2n+1 nodes along each axis."""
    nodes, half = 2 * coarse.shape[-1] - 1, 0.5 * coarse
    fine = coarse.new_empty((*coarse.shape[:-dimension], *[nodes] * dimension))
    # Each new node is the midpoint of an edge, which takes one step or none along each axis.
    for steps in (s[::-1] for s in itertools.product((0, 1), repeat=dimension)):
        midpoints: Index = (..., *(slice(step, None, 2) for step in steps))
        fine[midpoints] = Tensor.add(*edge_ends(half, steps)) if any(steps) else coarse
    return fine
