"""The last resort, for fields whose structure no regular coarse grid can hold.

Algebraic multigrid chooses its coarse nodes by the field. It is some thirty times slower, and its
memory too is in proportion to the nodes.
"""

import warnings

import numpy as np

from bench_pde.fem.grid import Field
from bench_pde.fem.operator import apply_edges, matrix_from_edges


def solve_algebraically(
    right: Field, down: Field, load: Field, tolerance: float, max_iterations: int
) -> tuple[Field, int, list[float]]:
    """The solution (n+1, n+1), the iterations, and the residual's relative norms on the way."""
    import pyamg

    cells = len(right)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        hierarchy = pyamg.ruge_stuben_solver(
            matrix_from_edges(right, down), CF=("RS", {"second_pass": True}), coarse_solver="lu"
        )
        cycle = hierarchy.aspreconditioner()
        u, direction = np.zeros((2, cells + 1, cells + 1))
        residual = np.broadcast_to(load, (cells - 1, cells - 1)).copy()
        size, norms, previous = np.linalg.norm(residual), [1.0], np.inf
        while norms[-1] > tolerance and len(norms) <= max_iterations:
            correction = (cycle @ residual.ravel()).reshape(residual.shape)
            product = np.vdot(residual, correction)
            direction[1:-1, 1:-1] = correction + product / previous * direction[1:-1, 1:-1]
            change, previous = apply_edges(right, down, direction), product
            alpha = product / np.vdot(direction[1:-1, 1:-1], change)
            u += alpha * direction
            residual -= alpha * change
            norms.append(float(np.linalg.norm(residual) / size))
    return u, len(norms) - 1, norms
