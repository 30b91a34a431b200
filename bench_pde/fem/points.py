"""P1 functions at points that may lie between nodes."""

from dataclasses import dataclass, field

import numpy as np

from bench_pde.fem.grid import Field


@dataclass(frozen=True, eq=False)
class Points:
    """A set of points in the closed unit square. Calling it evaluates fields at those points."""

    x: Field
    """The coordinates of the points, of shape (points, 2)."""
    _corners: dict[int, tuple[Field, Field]] = field(default_factory=dict)

    def corners(self, cells: int) -> tuple[Field, Field]:
        """Return the flat indices of the corners of each point's triangle, and their weights.

        Both arrays have the shape (3, points).
        """
        if cells not in self._corners:
            cell = np.minimum((self.x * cells).astype(int), cells - 1)
            (a, b), first = (self.x * cells - cell).T, cell @ (cells + 1, 1)
            nodes = [first, first + np.where(a >= b, cells + 1, 1), first + cells + 2]
            weights = [1 - np.maximum(a, b), np.abs(a - b), np.minimum(a, b)]
            self._corners[cells] = np.array(nodes), np.array(weights)
        return self._corners[cells]

    def __call__(self, fields: Field) -> Field:
        """Return the values of a batch of fields at the points, of shape (batch, points)."""
        nodes, weights = self.corners(fields.shape[-1] - 1)
        return np.asarray((fields.reshape(len(fields), -1)[:, nodes] * weights).sum(1))

    def spread(self, values: Field, cells: int) -> Field:
        """Return the nodal load of one force at each point, which is the transpose of a call."""
        nodes, weights = self.corners(cells)
        sums = np.bincount(nodes.ravel(), (weights * values).ravel(), (cells + 1) ** 2)
        return sums.reshape(cells + 1, -1)
