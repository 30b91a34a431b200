"""How the solver lays its grids out in memory.

A level n cells wide is split into four lattices by the parity of a node's row and column: CORNER
(even, even), ACROSS (even, odd), ALONG (odd, even) and CENTRE (odd, odd). With m = ceil(n/2), node
(2I + p, 2J + q) is at k = I*m + J of its lattice. Column m then falls on column 0 of the next row,
which is harmless because both are boundary. So a Gauss-Seidel sweep over one lattice, or a transfer
to the next level, is one long loop of unit stride, which vectorises.

The outermost nodes, the rim, are always zero. A side without flux gets one more line of nodes
outside it as its rim, joined to it by edges of weight 0. So that side's own nodes are unknowns like
any others, no kernel knows of it, and a level may have more or fewer rows than columns.

All quantities of all levels lie in one array, `work`, with zeros between them. An operator is held
as weights of edges, so that it acts on differences and loses no digits on a smooth field.
Indices are unsigned, which spares numba its test for negative ones.
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import ONE, Unsigned, Whole, kernel
from bench_pde.fem.grid import Field

# numba would compile a kernel anew for each plain integer constant that it is called with.
CORNER, ACROSS, ALONG, CENTRE = np.arange(4)
BACK, SAME, ON = np.arange(-1, 2)
# The edges from a node to the right and down, and in the cell below right of it the diagonal from
# that node and the other one. INVERSE is of the sum of a node's edges, and zero on the boundary.
# SHARE is the weight of the coarse node to the left or above, in an interpolated value.
RIGHT, DOWN, FALLING, RISING, INVERSE, SHARE, LOAD, VALUE, DIRECTION = np.arange(9)
# Only with an obstacle: 1 at the nodes that must not move, and 1 at all unknowns.
HELD, INSIDE = np.arange(9, 11)
QUANTITIES = 11
# The columns of a level's row in the table `levels`. A coarse level relaxes STEPS lattices in turn.
# CELLS and SIDE are the length of a row of the grid and of a lattice. HEIGHT and ROWS count rows.
CELLS, SIDE, START, STRIDE, BLOCK_ROWS, STEPS, HEIGHT, ROWS = range(8)
# The stages of a cycle pass over so many nodes of each lattice before they move on.
BLOCK_NODES = 4096


def plan_levels(height: int, cells: int) -> Field:
    """One row for each level, down to a single line of unknowns, and a last one for the end."""
    table: list[list[int]] = []
    start = 0
    while not table or min(table[-1][CELLS], table[-1][HEIGHT]) > 2:
        side, rows = (cells + 1) // 2, (height + 1) // 2
        margin = (side + 16) // 16 * 16
        stride = (side * (rows + 2) + margin + 16) // 16 * 16
        # Staggered, so that the lattices do not compete for cache sets.
        stride += (80 - stride) % 1024 if stride > 1024 else 0
        block = max(BLOCK_NODES // side, 1)
        table.append([cells, side, start + margin, stride, block, 8, height, rows])
        cells, height, start = side, rows, start + 4 * QUANTITIES * stride
    return np.array([*table, [1, 1, start + 16, 0, 0, 0, 1, 1]])


@kernel
def _beside(level: Field, quantity: Whole, lattice: Whole, down: Whole, right: Whole) -> Unsigned:
    """Where a quantity starts, for the nodes that lie `down` and `right` of a lattice's."""
    p, q = lattice // 2 + down, lattice % 2 + right
    plane = 4 * quantity + 2 * (p % 2) + q % 2
    return uint64(level[START] + plane * level[STRIDE] + p // 2 * level[SIDE] + q // 2)


@kernel
def place(level: Field, quantity: Whole, lattice: Whole) -> Unsigned:
    return _beside(level, quantity, lattice, SAME, SAME)


@kernel
def span(level: Field, first: int, last: int) -> tuple[Unsigned, Unsigned]:
    """The flat indices of the lattice rows first <= I < last that exist."""
    m, rows = level[SIDE], level[ROWS]
    return uint64(min(max(first, 0), rows) * m), uint64(min(max(last, 0), rows) * m)


@kernel
def put_row(work: Field, level: Field, quantity: Whole, i: int, row: Field) -> None:
    """Deal the first n nodes of grid row i out to two lattices."""
    n, at = level[CELLS], uint64(i // 2 * level[SIDE])
    even = work[place(level, quantity, i % 2 * 2) + at :]
    odd = work[place(level, quantity, i % 2 * 2 + 1) + at :]
    for j in range(uint64(n // 2)):
        even[j] = row[j + j]
        odd[j] = row[j + j + ONE]
    if n % 2:
        even[n // 2] = row[n - 1]


@kernel
def get_row(work: Field, level: Field, quantity: Whole, i: int, row: Field) -> None:
    """The inverse of `put_row`."""
    n, at = level[CELLS], uint64(i // 2 * level[SIDE])
    even = work[place(level, quantity, i % 2 * 2) + at :]
    odd = work[place(level, quantity, i % 2 * 2 + 1) + at :]
    for j in range(uint64(n // 2)):
        row[j + j] = even[j]
        row[j + j + ONE] = odd[j]
    if n % 2:
        row[n - 1] = even[n // 2]


@kernel
def around(level: Field, quantity: Whole, lattice: Whole) -> tuple[Unsigned, ...]:
    """The places of a quantity at the nodes themselves, and west, east, north and south of them."""
    return (
        place(level, quantity, lattice),
        _beside(level, quantity, lattice, SAME, BACK),
        _beside(level, quantity, lattice, SAME, ON),
        _beside(level, quantity, lattice, BACK, SAME),
        _beside(level, quantity, lattice, ON, SAME),
    )


@kernel
def aslant(level: Field, lattice: Whole) -> tuple[Unsigned, ...]:
    """The places of the values north-west, north-east, south-west and south-east of the nodes."""
    return (
        _beside(level, VALUE, lattice, BACK, BACK),
        _beside(level, VALUE, lattice, BACK, ON),
        _beside(level, VALUE, lattice, ON, BACK),
        _beside(level, VALUE, lattice, ON, ON),
    )


@kernel
def straight_edges(level: Field, lattice: Whole) -> tuple[Unsigned, ...]:
    """The places of the edges to the west, east, north and south."""
    return (
        _beside(level, RIGHT, lattice, SAME, BACK),
        place(level, RIGHT, lattice),
        _beside(level, DOWN, lattice, BACK, SAME),
        place(level, DOWN, lattice),
    )


@kernel
def slanted_edges(level: Field, lattice: Whole) -> tuple[Unsigned, ...]:
    """The places of the edges to the north-west, north-east, south-west and south-east."""
    return (
        _beside(level, FALLING, lattice, BACK, BACK),
        _beside(level, RISING, lattice, BACK, SAME),
        _beside(level, RISING, lattice, SAME, BACK),
        place(level, FALLING, lattice),
    )
