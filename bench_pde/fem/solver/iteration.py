"""Conjugate gradients around the multigrid cycle of a workspace, in any dimension.

A direction has the cycle's precision. The solution and the residual move by exactly the same
direction, so its rounding costs no accuracy. Each direction is made conjugate to the last one
explicitly, which tolerates the cycle's rounding too. The cycle sees the residual scaled to a
constant size, which keeps it within the range of float32.
"""

import math

import numpy as np

from bench_pde.fem.solver.workspace import Workspace

EPSILON = float(np.finfo(float).eps)
FLOAT32_EPSILON = 2.0**-24
# A step runs in the cycle's precision once its rounding is at most this share of the tolerance.
ROUNDING_SHARE = 0.5
# A step counts as the last if it is expected to come within this factor of the tolerance, since
# beginning a needless cycle costs more than beginning one late.
DOUBT = 1.5


def iterate(
    space: Workspace, heaviest: float, size: float, tolerance: float, limit: int, negligible: float
) -> list[float]:
    """Iterate until the residual's norm is `tolerance` times `size`, or for `limit` iterations.

    `size` is the norm of the first residual, and `heaviest` bounds the weight of an edge. Returns
    the residual's norms relative to `size`, starting with 1. If the energy norm of the first step
    is below `negligible`, that step is not taken, and the result is [1, 0].
    """
    norms = [1.0]
    has_begun, is_rounded, scale, direction_energy = False, False, 1.0, math.inf
    while len(norms) <= limit and (len(norms) == 1 or norms[-1] > tolerance) and norms[-1] > 0:
        if final_residual([max(norms), 0]) > max(tolerance, 1e-10):
            break
        if not has_begun:
            space.begin_cycle()
        product, energy, overlap = space.finish_cycle(is_first=len(norms) == 1)
        # With very few unknowns, the cycle may give the last direction again.
        is_new = overlap * overlap < 0.9999 * energy * direction_energy
        beta = -overlap / direction_energy if is_new else 0.0
        direction_energy = energy + beta * overlap
        if not direction_energy > 0:
            return [*norms, math.inf]
        alpha = product / scale / direction_energy
        if len(norms) == 1 and abs(alpha) * math.sqrt(direction_energy) < negligible:
            return [*norms, 0.0]
        # The step's rounding is in proportion to its flows along edges, which its energy bounds.
        rounding = FLOAT32_EPSILON * abs(alpha) * math.sqrt(direction_energy * heaviest) / size
        is_rounded = is_rounded or rounding < ROUNDING_SHARE * tolerance
        rescale = 1 / norms[-1] / scale if is_rounded else 0.0
        scale = 1 / norms[-1]
        # The next cycle begins in the same pass, unless this step looks like the last.
        expected = norms[-1] * (norms[-1] / norms[-2] if len(norms) > 2 else 0.1)
        has_begun = len(norms) < limit and bool(expected > DOUBT * tolerance)
        norms.append(space.step(has_begun, alpha, beta, scale, rescale) / size)
    return norms


def final_residual(norms: list[float]) -> float:
    """Return the last of an iteration's relative residuals, if it can be trusted.

    If an earlier residual was so large that its rounding outweighs the last, the result is that
    rounding. It is infinite if any residual was not finite.
    """
    if not math.isfinite(sum(norms)):
        return math.inf
    return max(norms[-1], EPSILON * max(norms) / 100) if max(norms) > 1e6 else norms[-1]
