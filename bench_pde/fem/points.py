"""P1 functions at points that may lie between nodes."""

import math
from dataclasses import dataclass, field

import numpy as np

from bench_pde.fem.grid import Field, Grid


@dataclass(frozen=True, eq=False)
class Points:
    """A set of points in the closed unit square or cube. Calling it evaluates fields there."""

    x: Field
    """The coordinates of the points, of shape (points, dimension)."""
    _corners: dict[int, tuple[Field, Field]] = field(default_factory=dict)

    def corners(self, cells: int) -> tuple[Field, Field]:
        """Return the flat indices of the corners of each point's simplex, and their weights.

        Both arrays have the shape (dimension + 1, points).
        """
        if cells not in self._corners:
            cell = np.minimum((self.x * cells).astype(int), cells - 1)
            within, strides = self.x * cells - cell, (cells + 1) ** np.arange(len(cell.T))[::-1]
            # A point's simplex takes its steps in the order of the point's largest coordinates.
            axes = np.argsort(-within, kind="stable")
            nodes = np.vstack([cell @ strides, strides[axes].T]).cumsum(0)
            descending = np.take_along_axis(within, axes, 1).T
            self._corners[cells] = nodes, -np.diff(descending, axis=0, prepend=1, append=0)
        return self._corners[cells]

    def __call__(self, fields: Field) -> Field:
        """Return the values of a batch of fields at the points, of shape (batch, points)."""
        nodes, weights = self.corners(fields.shape[-1] - 1)
        return np.asarray((fields.reshape(len(fields), -1)[:, nodes] * weights).sum(1))

    def spread(self, values: Field, cells: int) -> Field:
        """Return the nodal load of one force at each point, which is the transpose of a call."""
        nodes, weights = self.corners(cells)
        shape = Grid(cells, self.x.shape[1]).shape
        sums = np.bincount(nodes.ravel(), (weights * values).ravel(), math.prod(shape))
        return sums.reshape(shape)
