"""The compiled set-up on a cube: the finest level's edges, and the operators of all other levels.

A level is halved along k, then along j, and then across the planes. In each halving, a node between
two kept nodes takes its value from them in proportion to the edges that join it to them, so a jump
of kappa is not smeared. Those two edges merge like conductors in series. The node's other edges
are shared out between the parallel edges of the two kept nodes, in the proportions of the
interpolation. This is the coarse operator of Ashby and Falgout (1996), applied three times. It has
seven points on every level, so one smoother serves them all.

The set-up works plane by plane. It keeps the half-finished edges of the last four planes in
temporary slots at the end of `work`.
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import ONE, UNIT, Array, Unsigned, Whole, kernel
from bench_pde.fem.cube_edges import edge_rows
from bench_pde.fem.solver.cube.layout import (
    DEPTH,
    INVERSE,
    ONWARD,
    PLANE,
    SHARE,
    edges,
    put_rows,
    strip,
)
from bench_pde.fem.solver.lattices import (
    ACROSS,
    ALONG,
    CELLS,
    CENTRE,
    CORNER,
    DOWN,
    HEIGHT,
    RIGHT,
    ROWS,
    SIDE,
    TINY,
    place,
    put_row,
)

HALF = np.float32(0.5)
# The slots 4 q + i % 4 hold the edges q of plane i, halved within the plane. Four more slots hold
# the even and the odd rows of a plane after the halving along k: shared-out edges, and merged ones.
EVEN_ROWS, ODD_ROWS, MERGED_EVEN_ROWS, MERGED_ODD_ROWS, SLOTS = range(12, 17)


@kernel
def assemble(
    kappa: Array,
    coarse_weights: Array,
    scale: float,
    fixed: tuple[int, ...],
    level: Array,
    exact: Array,
    work: Array,
    rows: Array,
    inward: Array,
) -> None:
    """Store the finest level's edges, in float64 in `exact` and in the cycle's precision in `work`.

    The edges come from `scale` times kappa, unless `coarse_weights` holds them already. `inward`
    (6, n+1, n+1) receives the edges that lead into the cube from each of its faces.
    """
    left, _, bottom, _, front, _ = fixed
    n = inward.shape[1] - 1
    for i in range(n + 1):
        for j in range(n + 1):
            if coarse_weights.size:
                for axis in range(3):
                    for k in range(uint64(n + 1)):
                        rows[axis, k + ONE] = coarse_weights[axis, i, j, k]
            else:
                edge_rows(kappa, i, j, scale, rows)
            for end in range(2):
                inner = end * (n - 1)
                inward[4 + end, i, j] = rows[2, inner + 1]
                if i == inner:
                    for k in range(n + 1):
                        inward[end, j, k] = rows[0, k + 1]
                if j == inner:
                    for k in range(n + 1):
                        inward[2 + end, i, k] = rows[1, k + 1]
            plane, row = i + 1 - left, j + 1 - bottom
            if plane < level[DEPTH] and row < level[HEIGHT]:
                for axis in range(3):
                    at, weights = 2 * level[ROWS] * plane + row, rows[axis, front:]
                    quantity = (ONWARD, DOWN, RIGHT)[axis]
                    put_row(exact, level, quantity, at, weights)
                    put_row(work, level, quantity, at, weights)


@kernel
def _invert_diagonal(work: Array, level: Array, i: int) -> None:
    """Store INVERSE on plane i: one over the sum of each node's edges, and zero on the rim."""
    m, (start, stop) = uint64(level[SIDE]), strip(level, i, np.int64(0), level[ROWS])
    for lattice in range(4):
        w, e, n, s, b, a = edges(level, lattice)
        inverse = place(level, INVERSE, lattice)
        for k in range(start, stop):
            in_plane = work[w + k] + work[e + k] + work[n + k] + work[s + k]
            work[inverse + k] = UNIT / (in_plane + work[b + k] + work[a + k] + TINY)
        # The rim has the first row and column. After an odd number of cells, it has the last too.
        if lattice < 2 or level[HEIGHT] % 2:
            rim_row = start if lattice < 2 else stop - m
            for k in range(m):
                work[inverse + rim_row + k] = 0
        if lattice % 2 == 0 or level[CELLS] % 2:
            rim_column = start + m - ONE if lattice % 2 else start
            for row in range(uint64(level[ROWS])):
                work[inverse + rim_column + row * m] = 0


@kernel
def _merge(
    work: Array, level: Array, nodes: Unsigned, before: Unsigned, after: Unsigned, out: Unsigned
) -> None:
    """Store SHARE for a plane of dropped nodes, and merge the edges before and after each of them.

    All arguments are places in `work`, and `nodes` is that of the nodes' INVERSE. A dropped node on
    the rim follows the kept node beyond it, which is zero too.
    """
    share = nodes + place(level, SHARE, CORNER) - place(level, INVERSE, CORNER)
    for k in range(uint64(level[PLANE])):
        near, far, is_inside = work[before + k], work[after + k], work[nodes + k] > 0
        fraction = near / (near + far + TINY)
        work[share + k] = fraction if is_inside else fraction - fraction
        work[out + k] = far * fraction if is_inside else near


@kernel
def _share_out(
    work: Array,
    level: Array,
    nodes: Unsigned,
    length: Unsigned,
    back: Unsigned,
    parallel: tuple[Unsigned, Unsigned, Unsigned],
    out: Unsigned,
) -> None:
    """Add to a plane of kept edges their shares of the parallel dropped edges on both sides.

    `parallel` holds the places of the dropped edges before, the kept edges, and the dropped edges
    after. The edges after start at the nodes whose INVERSE is at `nodes`, and end `length` entries
    further on. The nodes of the edges before lie `back` entries earlier.
    """
    before, kept, after = parallel
    share = nodes + place(level, SHARE, CORNER) - place(level, INVERSE, CORNER)
    # An edge's share is the mean of SHARE over those of its two ends that are not on the rim.
    for k in range(uint64(level[PLANE])):
        total = work[share + k] + work[share + length + k]
        is_inside = min(work[nodes + k], work[nodes + length + k]) > 0
        work[out + k] = work[kept + k] + work[after + k] * (HALF * total if is_inside else total)
    nodes, share = nodes - back, share - back
    for k in range(uint64(level[PLANE])):
        total = work[share + k] + work[share + length + k]
        is_inside = min(work[nodes + k], work[nodes + length + k]) > 0
        work[out + k] += work[before + k] * (UNIT - (HALF * total if is_inside else total))


@kernel
def _at(level: Array, quantity: Whole, lattice: Whole, i: int) -> Unsigned:
    """Return the place of a quantity in plane i of a lattice."""
    return place(level, quantity, lattice) + uint64(i * level[PLANE])


@kernel
def _halve_edges_within(work: Array, level: Array, i: int, slots: Array) -> None:
    """Halve the edges that lie in plane i along k and j, and store the shares of that plane."""
    m, even_rows, odd_rows = uint64(level[SIDE]), slots[EVEN_ROWS], slots[ODD_ROWS]
    across, along = _at(level, INVERSE, ACROSS, i), _at(level, INVERSE, ALONG, i)
    centre = _at(level, INVERSE, CENTRE, i)
    right_edges = slots[4 * RIGHT + i % 4]
    merged_even, merged_odd = slots[MERGED_EVEN_ROWS], slots[MERGED_ODD_ROWS]
    _merge(
        work, level, across, _at(level, RIGHT, CORNER, i), _at(level, RIGHT, ACROSS, i), merged_even
    )
    _merge(
        work, level, centre, _at(level, RIGHT, ALONG, i), _at(level, RIGHT, CENTRE, i), merged_odd
    )
    dropped, kept = _at(level, DOWN, ACROSS, i), _at(level, DOWN, CORNER, i)
    _share_out(work, level, across, centre - across, ONE, (dropped - ONE, kept, dropped), even_rows)
    dropped, kept = _at(level, DOWN, CENTRE, i), _at(level, DOWN, ALONG, i)
    _share_out(
        work, level, centre, across + m - centre, ONE, (dropped - ONE, kept, dropped), odd_rows
    )
    _merge(work, level, along, even_rows, odd_rows, slots[4 * DOWN + i % 4])
    _share_out(work, level, along, ONE, m, (merged_odd - m, merged_even, merged_odd), right_edges)


@kernel
def _halve_edges_onward(work: Array, level: Array, i: int, slots: Array) -> None:
    """Halve the edges from plane i to the next along k and j. Both planes need their shares."""
    m, plane = uint64(level[SIDE]), uint64(level[PLANE])
    for parity in range(2):
        kept, dropped = _at(level, ONWARD, 2 * parity, i), _at(level, ONWARD, 2 * parity + 1, i)
        nodes, out = _at(level, INVERSE, 2 * parity + 1, i), slots[EVEN_ROWS + parity]
        _share_out(work, level, nodes, plane, ONE, (dropped - ONE, kept, dropped), out)
    parallel = slots[ODD_ROWS] - m, slots[EVEN_ROWS], slots[ODD_ROWS]
    along = _at(level, INVERSE, ALONG, i)
    _share_out(work, level, along, plane, m, parallel, slots[4 * ONWARD + i % 4])


@kernel
def set_up(work: Array, levels: Array, slots: Array) -> None:
    """Compute INVERSE and SHARE on all levels, and the edges of all levels but the finest.

    `slots` holds the places of the temporary planes in `work`.
    """
    first_row = np.int64(0)
    for number in range(len(levels)):
        level, is_coarsest = levels[number], number == len(levels) - 1
        m, plane, result = uint64(level[SIDE]), uint64(level[PLANE]), slots[EVEN_ROWS]
        for even in range(0, level[DEPTH], 2):
            for i in range(even + 1, min(even + 3, level[DEPTH])):
                _invert_diagonal(work, level, i)
                _halve_edges_within(work, level, i, slots)
            if is_coarsest:
                continue
            for i in range(even, min(even + 2, level[DEPTH])):
                _halve_edges_onward(work, level, i, slots)
            nodes, coarse = _at(level, INVERSE, CORNER, even + 1), levels[number + 1]
            for quantity in (ONWARD, RIGHT, DOWN):
                ring = slots[4 * quantity :]
                before, kept, after = ring[(even - 1) % 4], ring[even % 4], ring[(even + 1) % 4]
                if quantity == ONWARD:
                    _merge(work, level, nodes, kept, after, result)
                elif even == 0:
                    break
                else:
                    length = ONE if quantity == RIGHT else m
                    _share_out(
                        work, level, nodes, length, plane + plane, (before, kept, after), result
                    )
                put_rows(work, coarse, quantity, even // 2, first_row, level[ROWS], work[result:])
