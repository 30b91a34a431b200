"""How the solver stores the levels of a cube.

Plane i of a level holds the nodes (i, j, k) for all j and k. It is split into the four lattices of
`lattices.py`, with j as the row and k as the column. Each lattice stores its planes one after
another, so a level is stored like one tall square grid, and the helpers of `lattices.py` apply.
The neighbours of a node in the planes before and after it are PLANE entries away, in the same
lattice. The last row of a plane falls on the first row of the next plane, which is harmless
because both belong to the rim.

A node is red if i + j + k is even, and black otherwise. In each plane, two lattices are red and
two are black.
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import Array, Unsigned, Whole, kernel
from bench_pde.fem.solver.lattices import (
    CELLS,
    ROWS,
    around,
    get_row,
    place,
    put_row,
    span,
    staggered,
    straight_edges,
)

# The quantities of `work` follow the edges RIGHT and DOWN. ONWARD is the edge to the next plane.
# INVERSE is one over the sum of a node's edges, and zero on the rim. SHARE is the weight of the
# earlier of the two nodes between which a node is interpolated. LOAD and VALUE are the right-hand
# side and the result of the cycle. DIRECTION is the search direction, on the finest level only.
ONWARD, INVERSE, SHARE, LOAD, VALUE, DIRECTION = np.arange(2, 8)
# In the float64 array `exact`, these two quantities follow the three edges.
RESIDUAL, SOLUTION = np.arange(3, 5)
# The table `levels` has two more columns than on a square. DEPTH is the number of cells across the
# planes, and PLANE is the number of entries that one plane has in a lattice.
DEPTH, PLANE = 8, 9
# A pass goes through all planes in strips, which have about this many entries of each lattice.
STRIP_NODES = 8192


def plan_levels(depth: int, height: int, cells: int) -> tuple[Array, int]:
    """Return the table with one row for each level, finest first, and the length of `work`.

    The arguments count the cells of the finest level along the three axes, from rim to rim.
    """
    table: list[list[int]] = []
    start = 0
    while True:
        side, rows = (cells + 1) // 2, (height + 1) // 2
        plane = side * rows
        margin = (plane + 2 * side + 32) // 16 * 16
        stride = staggered(plane * (depth + 2) + margin)
        strip_rows = max(STRIP_NODES // side, 1)
        table.append(
            [cells, side, start + margin, stride, strip_rows, 0, height, rows, depth, plane]
        )
        start += 4 * stride * int(DIRECTION + 1 if len(table) == 1 else DIRECTION)
        if min(depth, height, cells) <= 2:
            return np.array(table), start
        depth, height, cells = (depth + 1) // 2, rows, side


@kernel
def strip(level: Array, i: int, first: Whole, last: int) -> tuple[Unsigned, Unsigned]:
    """Return the range of flat indices of the lattice rows first <= J < last in plane i.

    Rows and planes that do not exist are left out, so the range may be empty.
    """
    start, stop = span(level, first, last if 0 <= i < level[DEPTH] else first)
    offset = uint64(max(i, 0) * level[PLANE])
    return offset + start, offset + stop


@kernel
def neighbours(level: Array, quantity: Whole, lattice: Whole) -> tuple[Unsigned, ...]:
    """Return the places of a quantity at a lattice's nodes, and at their six neighbours.

    The neighbours are west, east, north, south, in the plane before and in the plane after.
    """
    here, west, east, north, south = around(level, quantity, lattice)
    plane = uint64(level[PLANE])
    return here, west, east, north, south, here - plane, here + plane


@kernel
def edges(level: Array, lattice: Whole) -> tuple[Unsigned, ...]:
    """Return the places of the edges from a lattice's nodes, in the order of `neighbours`."""
    west, east, north, south = straight_edges(level, lattice)
    onward = place(level, ONWARD, lattice)
    return west, east, north, south, onward - uint64(level[PLANE]), onward


@kernel
def put_rows(
    work: Array, level: Array, quantity: Whole, i: int, first: Whole, count: Whole, rows: Array
) -> None:
    """Store `count` grid rows of plane i, from row `first` on. `rows` holds them end to end."""
    for row in range(count):
        put_row(
            work, level, quantity, 2 * level[ROWS] * i + first + row, rows[row * level[CELLS] :]
        )


@kernel
def get_values(work: Array, level: Array, i: int, first: int, count: Whole, rows: Array) -> None:
    """Copy the values of `count` grid rows of plane i, from row `first` on, into `rows`."""
    for row in range(count):
        get_row(work, level, VALUE, 2 * level[ROWS] * i + first + row, rows[row * level[CELLS] :])
