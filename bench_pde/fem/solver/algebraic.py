"""The last resort, for fields whose structure no regular coarse grid can hold.

Algebraic multigrid chooses its coarse nodes by the field. It is some thirty times slower, and its
memory too is in proportion to the nodes.
"""

import warnings

import numpy as np

from bench_pde.fem.boundary import Boundary
from bench_pde.fem.grid import Field
from bench_pde.fem.operator import apply_edges, matrix_from_edges


def solve_algebraically(
    right: Field,
    down: Field,
    boundary: Boundary,
    load: Field,
    tolerance: float,
    max_iterations: int,
) -> tuple[Field, int, list[float]]:
    """From the load at the unknowns: their values, the iterations, and the relative residuals."""
    import pyamg

    free = boundary.unknowns(len(down))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        hierarchy = pyamg.ruge_stuben_solver(
            matrix_from_edges(right, down, boundary),
            CF=("RS", {"second_pass": True}),
            coarse_solver="lu",
        )
        cycle = hierarchy.aspreconditioner()
        u, direction = np.zeros((2, len(right), len(right)))
        residual = np.broadcast_to(load, u[free].shape).copy()
        size, norms, previous = np.linalg.norm(residual), [1.0], np.inf
        while norms[-1] > tolerance and len(norms) <= max_iterations:
            correction = (cycle @ residual.ravel()).reshape(residual.shape)
            product = np.vdot(residual, correction)
            direction[free] = correction + product / previous * direction[free]
            change, previous = apply_edges(right, down, direction)[free], product
            alpha = product / np.vdot(direction[free], change)
            u += alpha * direction
            residual -= alpha * change
            norms.append(float(np.linalg.norm(residual) / size))
    return u[free], len(norms) - 1, norms
