"""-div(kappa grad u) = 1 on an L-shaped domain, with u = 0 on its boundary and outside it."""

import numpy as np
from scipy.sparse.linalg import spsolve

from bench_pde import Equation, Problem, cosine_field, stiffness_matrix


class LShape(Problem):
    """The unit square without its upper right quarter."""

    standard_p = (9,)
    equation = Equation()  # This declares that u = 0 on the boundary of the square.

    def fields(self, y, cells):
        is_upper_half = 2 * np.arange(cells + 1) >= cells
        return {
            "kappa": np.exp(cosine_field(y, cells, tau=3)),
            "inside": ~np.outer(is_upper_half, is_upper_half),
        }

    def solve(self, y, cells):
        if cells % 2:
            raise ValueError("the inner corner of the L must be a node, so cells must be even")
        fields = self.fields(y, cells)
        # The matrix has a row for each node inside the square. Only the nodes inside the L stay.
        is_unknown = fields["inside"][1:-1, 1:-1]
        rows = np.flatnonzero(is_unknown)
        matrix = stiffness_matrix(fields["kappa"])[rows][:, rows]
        u = np.zeros((cells + 1, cells + 1))
        u[1:-1, 1:-1][is_unknown] = spsolve(matrix, np.full(len(rows), 1 / cells**2))
        return u
