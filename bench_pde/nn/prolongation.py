"""Interpolates P1 functions between nested grids, in PyTorch."""

from torch import Tensor


def prolong(coarse: Tensor) -> Tensor:
    """Interpolate P1 functions onto the next finer grid: (..., n+1, n+1) -> (..., 2n+1, 2n+1)."""
    nodes, half = 2 * coarse.shape[-1] - 1, 0.5 * coarse
    fine = coarse.new_empty((*coarse.shape[:-2], nodes, nodes))
    fine[..., ::2, ::2] = coarse
    fine[..., 1::2, ::2] = half[..., :-1, :] + half[..., 1:, :]
    fine[..., ::2, 1::2] = half[..., :, :-1] + half[..., :, 1:]
    fine[..., 1::2, 1::2] = half[..., :-1, :-1] + half[..., 1:, 1:]
    return fine
