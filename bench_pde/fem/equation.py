"""The equation that a case poses, and whether a field solves it."""

from dataclasses import dataclass, field

import numpy as np

from bench_pde.fem.grid import Field
from bench_pde.fem.operator import apply_edges, diagonal_of, edge_weights

# A stored solution is right to this share of its largest value, whatever solved and rounded it.
STORED_ACCURACY = 1e-6


@dataclass(frozen=True)
class Equation:
    """-div(kappa grad u) = source on the unit square, and u = boundary on its sides."""

    source: float = field(default=1.0, init=False)
    boundary: float = field(default=0.0, init=False)

    def __str__(self) -> str:
        return (
            f"-div(kappa grad u) = {self.source:g} on the unit square, "
            f"u = {self.boundary:g} on its boundary"
        )

    def is_solved_by(self, u: Field, kappa: Field) -> bool:
        """Whether the residual is within what u's rounding explains. u may be on a coarser level.

        Each node's residual shows a local change of kappa. Their sum, weighted by u, shows a smooth
        one, which rounding hides at any single node.
        """
        u, cells = u.astype(np.float64), len(u) - 1
        edges = edge_weights(kappa, cells)
        residual = self.source / cells**2 - apply_edges(*edges, u)
        noise = STORED_ACCURACY * np.abs(u).max()
        allowed = 2 * noise * diagonal_of(*edges)
        in_all = noise * (abs(self.source) + allowed.sum())
        imbalance = abs(np.vdot(u[1:-1, 1:-1], residual))
        return bool((np.abs(residual) <= allowed).all() and imbalance <= in_all)
