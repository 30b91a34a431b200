"""The last resort on a square, for fields whose structure no regular coarse grid can hold.

Algebraic multigrid chooses its coarse nodes by the field. It is about thirty times slower than the
regular cycle. Its memory is in proportion to the number of nodes too.
"""

import warnings

import numpy as np

from bench_pde.fem.boundary import Boundary
from bench_pde.fem.grid import Field
from bench_pde.fem.operator import Edges, apply_edges, matrix_from_edges


def solve_algebraically(
    edges: Edges,
    boundary: Boundary,
    load: Field,
    tolerance: float,
    max_iterations: int,
) -> tuple[Field, int, list[float]]:
    """Solve for a load at the unknowns, by conjugate gradients with algebraic multigrid.

    Returns the values of the unknowns, the number of iterations, and the relative residual before
    the first iteration and after each one.
    """
    import pyamg

    cells = len(edges[0])
    free = boundary.unknowns(cells)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        hierarchy = pyamg.ruge_stuben_solver(
            matrix_from_edges(edges, boundary),
            CF=("RS", {"second_pass": True}),
            coarse_solver="lu",
        )
        cycle = hierarchy.aspreconditioner()
        u, direction = np.zeros((2, cells + 1, cells + 1))
        residual = np.broadcast_to(load, u[free].shape).copy()
        size, norms, previous = np.linalg.norm(residual), [1.0], np.inf
        while norms[-1] > tolerance and len(norms) <= max_iterations:
            correction = (cycle @ residual.ravel()).reshape(residual.shape)
            product = np.vdot(residual, correction)
            direction[free] = correction + product / previous * direction[free]
            change, previous = apply_edges(edges, direction)[free], product
            alpha = product / np.vdot(direction[free], change)
            u += alpha * direction
            residual -= alpha * change
            norms.append(float(np.linalg.norm(residual) / size))
    return u[free], len(norms) - 1, norms
