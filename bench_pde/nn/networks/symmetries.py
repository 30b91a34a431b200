"""The reflections and rotations that map the triangulation of a square or a cube onto itself.

Each simplex is a path from its cell's lowest corner to its highest. A permutation of the axes gives
another such path, and so does reversing all axes at once. Reversing only some of them does not.
"""

import itertools
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Symmetry:
    """A function that permutes the last axes of a tensor, and may also reverse all of them."""

    axes: tuple[int, ...]
    """The new order of a field's axes, which are counted from the end."""
    reverses: bool

    def __call__(self, x: Tensor) -> Tensor:
        in_order = sorted(self.axes)
        return (x.flip(in_order) if self.reverses else x).movedim(self.axes, in_order)

    @property
    def inverse(self) -> "Symmetry":
        """The symmetry that undoes this one."""
        count = len(self.axes)
        return Symmetry(tuple(self.axes.index(a) - count for a in range(-count, 0)), self.reverses)


def symmetries(dimension: int) -> list[Symmetry]:
    """Return the 4 symmetries of the square's mesh or the 12 of the cube's, the identity first."""
    orders = [*itertools.permutations(range(-dimension, 0))]
    return [Symmetry(axes, reverses) for reverses in (False, True) for axes in orders]
