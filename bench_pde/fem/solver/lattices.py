"""How the solver lays out a square grid, or one plane of a cube, in memory.

A level that is n cells wide is split into four lattices, by the parity of a node's row and column:
CORNER (even, even), ACROSS (even, odd), ALONG (odd, even) and CENTRE (odd, odd). With
m = ceil(n/2), the node (2I + p, 2J + q) has the flat index k = I*m + J in its lattice. Column m
then falls on column 0 of the next row, which is harmless because both are on the boundary. So a
Gauss-Seidel sweep over one lattice, or a transfer to the next level, is one long loop of unit
stride, which the compiler vectorises.

The outermost nodes are called the rim, and their values are always zero. A no-flux side gets one
more line of nodes outside it as its rim, joined to it by edges of weight 0. That side's own nodes
are then unknowns like any others, and no kernel needs to know of the side. A level may therefore
have more or fewer rows than columns.

A quantity is one number for each node, such as the load or the weight of the edge to the right.
All quantities of all levels lie in one array, `work`, with zeros between them. A second array,
`exact`, holds the finest level's edges, residual and solution in float64, in the same layout. The
place of a quantity is the index at which one of its lattices starts. A kernel looks up the places
of a node and of its neighbours once, and then reads `work[place + k]` in a loop over k. It names
the neighbours by the compass: w and e in the same row, n and s in the rows before and after.

The operator is held as weights of edges, so that it acts on differences and loses no digits on a
smooth field. Indices are unsigned, which spares numba its test for negative indices.
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import ONE, Array, Unsigned, Whole, kernel

# These are NumPy integers, since numba compiles a kernel anew for each plain integer constant.
CORNER, ACROSS, ALONG, CENTRE = np.arange(4)
BACK, SAME, ON = np.arange(-1, 2)
FINEST: Whole = np.int64(0)
# The first two quantities are the edges from a node to the right and down.
RIGHT, DOWN = np.arange(2)
# A level is described by one row of the table `levels`, which has these columns. CELLS and HEIGHT
# count the cells along a row and along a column. SIDE and ROWS count the columns and the rows of a
# lattice. The first lattice begins at START, and the others follow at distances of STRIDE. A pass
# takes BLOCK_ROWS lattice rows at a time, and smooths in STEPS steps.
CELLS, SIDE, START, STRIDE, BLOCK_ROWS, STEPS, HEIGHT, ROWS = range(8)
# This number keeps a divisor from being zero.
TINY = np.float32(1e-30)
# Rounding u leaves a residual of up to this share of a node's diagonal times its value.
ROUNDING = 2.0**-50


def staggered(length: int) -> int:
    """Return an aligned STRIDE above `length`, at which lattices do not compete for cache sets."""
    stride = (length + 16) // 16 * 16
    return stride + (80 - stride) % 1024 if stride > 1024 else stride


@kernel
def beside(level: Array, quantity: Whole, lattice: Whole, down: Whole, right: Whole) -> Unsigned:
    """Return a quantity's place at the nodes `down` rows and `right` columns from a lattice."""
    p, q = lattice // 2 + down, lattice % 2 + right
    number = 4 * quantity + 2 * (p % 2) + q % 2
    return uint64(level[START] + number * level[STRIDE] + p // 2 * level[SIDE] + q // 2)


@kernel
def place(level: Array, quantity: Whole, lattice: Whole) -> Unsigned:
    """Return the index in `work` at which a quantity starts on one lattice of a level."""
    return beside(level, quantity, lattice, SAME, SAME)


@kernel
def span(level: Array, first: int, last: int) -> tuple[Unsigned, Unsigned]:
    """Return the range of flat indices of those lattice rows first <= I < last that exist."""
    m, rows = level[SIDE], level[ROWS]
    return uint64(min(max(first, 0), rows) * m), uint64(min(max(last, 0), rows) * m)


@kernel
def put_row(work: Array, level: Array, quantity: Whole, i: int, row: Array) -> None:
    """Store a quantity on grid row i, without its last node, in the two lattices of that row."""
    n, at = level[CELLS], uint64(i // 2 * level[SIDE])
    even = work[place(level, quantity, i % 2 * 2) + at :]
    odd = work[place(level, quantity, i % 2 * 2 + 1) + at :]
    for j in range(uint64(n // 2)):
        even[j] = row[j + j]
        odd[j] = row[j + j + ONE]
    if n % 2:
        even[n // 2] = row[n - 1]


@kernel
def get_row(work: Array, level: Array, quantity: Whole, i: int, row: Array) -> None:
    """Copy a quantity on grid row i, without its last node, from its two lattices into `row`."""
    n, at = level[CELLS], uint64(i // 2 * level[SIDE])
    even = work[place(level, quantity, i % 2 * 2) + at :]
    odd = work[place(level, quantity, i % 2 * 2 + 1) + at :]
    for j in range(uint64(n // 2)):
        row[j + j] = even[j]
        row[j + j + ONE] = odd[j]
    if n % 2:
        row[n - 1] = even[n // 2]


@kernel
def around(level: Array, quantity: Whole, lattice: Whole) -> tuple[Unsigned, ...]:
    """Return the places of a quantity at a lattice's nodes, and west, east, north and south."""
    return (
        place(level, quantity, lattice),
        beside(level, quantity, lattice, SAME, BACK),
        beside(level, quantity, lattice, SAME, ON),
        beside(level, quantity, lattice, BACK, SAME),
        beside(level, quantity, lattice, ON, SAME),
    )


@kernel
def straight_edges(level: Array, lattice: Whole) -> tuple[Unsigned, ...]:
    """Return the places of the edges from a lattice's nodes to the west, east, north, south."""
    return (
        beside(level, RIGHT, lattice, SAME, BACK),
        place(level, RIGHT, lattice),
        beside(level, DOWN, lattice, BACK, SAME),
        place(level, DOWN, lattice),
    )
