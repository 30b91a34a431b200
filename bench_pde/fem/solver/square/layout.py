"""The quantities and the levels that the solver stores for a square, on top of `lattices.py`."""

import numpy as np

from bench_pde.fem.compiled import Array, Unsigned, Whole, kernel
from bench_pde.fem.solver.lattices import BACK, CELLS, HEIGHT, ON, SAME, beside, place, staggered

# The quantities of `work` follow the edges RIGHT and DOWN. FALLING and RISING are the diagonals of
# the cell below and to the right of a node, which only coarse levels have. INVERSE is one over the
# sum of a node's edges, and zero on the rim. SHARE is the weight of the coarse node to the left or
# above, in an interpolated value. LOAD and VALUE are the right-hand side and the result of the
# cycle, and DIRECTION is the search direction of conjugate gradients.
FALLING, RISING, INVERSE, SHARE, LOAD, VALUE, DIRECTION = np.arange(2, 9)
# With an obstacle, HELD is 1 at the nodes that must not move, and INSIDE is 1 at all unknowns.
HELD, INSIDE = np.arange(9, 11)
QUANTITIES = 11
# In the float64 array `exact`, these quantities follow the two edges. Only an obstacle needs FORCE,
# which is the load of the equation, and OBSTACLE.
RESIDUAL, SOLUTION, FORCE, OBSTACLE = np.arange(2, 6)
EXACT_QUANTITIES = 6
# The stages of a pass work on this many nodes of each lattice before they move on.
BLOCK_NODES = 4096


def plan_levels(height: int, cells: int) -> Array:
    """Return the table with one row for each level, finest first, and a last row for the end.

    The arguments count the finest level's cells along a column and a row, from rim to rim.
    """
    table: list[list[int]] = []
    start = 0
    while not table or min(table[-1][CELLS], table[-1][HEIGHT]) > 2:
        side, rows = (cells + 1) // 2, (height + 1) // 2
        margin = (side + 16) // 16 * 16
        stride = staggered(side * (rows + 2) + margin)
        block_rows = max(BLOCK_NODES // side, 1)
        table.append([cells, side, start + margin, stride, block_rows, 8, height, rows])
        cells, height, start = side, rows, start + 4 * QUANTITIES * stride
    return np.array([*table, [1, 1, start + 16, 0, 0, 0, 1, 1]])


@kernel
def aslant(level: Array, lattice: Whole) -> tuple[Unsigned, ...]:
    """Return the places of the values to the north-west, north-east, south-west and south-east."""
    return (
        beside(level, VALUE, lattice, BACK, BACK),
        beside(level, VALUE, lattice, BACK, ON),
        beside(level, VALUE, lattice, ON, BACK),
        beside(level, VALUE, lattice, ON, ON),
    )


@kernel
def slanted_edges(level: Array, lattice: Whole) -> tuple[Unsigned, ...]:
    """Return the places of the edges to the north-west, north-east, south-west and south-east."""
    return (
        beside(level, FALLING, lattice, BACK, BACK),
        beside(level, RISING, lattice, BACK, SAME),
        beside(level, RISING, lattice, SAME, BACK),
        place(level, FALLING, lattice),
    )
