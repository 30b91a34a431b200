"""The triangles or tetrahedra into which a cell is cut, in any dimension.

Each such simplex is a path from the cell's lowest corner to its highest, which takes one step along
each axis. There is one simplex for each order of the axes: two triangles in a square, and six
tetrahedra in a cube (Kuhn's triangulation). The meshes of successive levels are nested.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

Corner = tuple[int, ...]
# Along one axis, these select the first node, the inner nodes and the last node.
POSITIONS = (0, slice(1, -1), -1)


class Simplex(NamedTuple):
    """One of the triangles or tetrahedra of a cell."""

    axes: tuple[int, ...]
    """The axis of each step of the path."""
    corners: tuple[Corner, ...]
    """The corners along the path, as offsets from the cell's lowest corner."""


@functools.cache
def simplices(dimension: int) -> tuple[Simplex, ...]:
    """Return the triangles of one square cell, or the tetrahedra of one cubic cell."""

    def corner(steps: tuple[int, ...]) -> Corner:
        return tuple(int(axis in steps) for axis in range(dimension))

    return tuple(
        Simplex(axes, tuple(corner(axes[:count]) for count in range(dimension + 1)))
        for axes in itertools.permutations(range(dimension))
    )


def in_every_cell(corner: Corner) -> tuple[Any, ...]:
    """Return the index that selects a field's value at this corner of every cell."""
    return tuple(slice(1, None) if offset else slice(-1) for offset in corner)


def simplices_at(position: tuple[int, ...]) -> Iterator[tuple[Simplex, int]]:
    """Yield each simplex that touches a node, with the number of the corner that is that node.

    Along each axis, `position` is 0 for the first node, 1 for an inner node and 2 for the last one.
    """
    for simplex in simplices(len(position)):
        for number, corner in enumerate(simplex.corners):
            # The first node is the upper corner of no cell, and the last the lower corner of none.
            if not {(0, 1), (2, 0)} & set(zip(position, corner, strict=True)):
                yield simplex, number
