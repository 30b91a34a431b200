"""The compiled set-up on a square: the finest level's edges, and the operators of all other levels.

Interpolation follows the operator, as in Dendy's black box multigrid (1982). A node between two
coarse nodes takes from each in proportion to its edges on that side, so a jump of kappa is not
smeared. The centre of a coarse cell solves its own equation. The coarse operators are Galerkin
products, and have nine points.

With an obstacle, some nodes are held, which means that a correction must leave them at zero. Each
held node takes its value from a single coarse node, which is then held too. So no coarse correction
moves a held node, and the cycle needs no change.
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import ONE, UNIT, Array, Whole, kernel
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
    STRIDE,
    TINY,
    place,
    put_row,
    span,
    straight_edges,
)
from bench_pde.fem.solver.square.layout import FALLING, HELD, INVERSE, RISING, SHARE, slanted_edges
from bench_pde.fem.square_edges import edge_row
from bench_pde.limits import MAX_CELLS

NOTHING = np.float32(0)
# Rows of scratch memory lie this far apart. A constant shows the compiler that they do not overlap.
ROW = MAX_CELLS // 2 + 80


@kernel
def assemble(
    kappa: Array,
    scale: float,
    fixed: tuple[int, ...],
    level: Array,
    exact: Array,
    work: Array,
    rows: Array,
    inward: Array,
) -> None:
    """Store the finest level's edges, in float64 in `exact` and in the cycle's precision in `work`.

    The edges come from `scale` times kappa. `inward` (4, n+1) receives the edges that lead into the
    square from its left, right, bottom and top side.
    """
    left, right, bottom, _ = fixed
    n = inward.shape[1] - 1
    for i in range(n + 1):
        edge_row(kappa, i, (kappa.shape[0] - 1) // n, scale, rows)
        inward[2, i], inward[3, i] = rows[RIGHT, 1], rows[RIGHT, n]
        for side in range(2):
            for j in range(n + 1 if i == side * (n - 1) else 0):
                inward[side, j] = rows[DOWN, j + 1]
        if i == n and right:
            return
        # Edges along a fixed side join no unknowns.
        if left and i == 0:
            rows[RIGHT, 1 : n + 1] = 0
        rows[DOWN, bottom] = 0
        for quantity in (RIGHT, DOWN):
            put_row(exact, level, quantity, i + 1 - left, rows[quantity, bottom:])
            put_row(work, level, quantity, i + 1 - left, rows[quantity, bottom:])


@kernel
def _weigh(work: Array, level: Array, lattice: Whole, row: int, is_finest: bool) -> None:
    """Store INVERSE on one row of a lattice, and SHARE if its nodes lie between coarse nodes."""
    w, e, n, s = straight_edges(level, lattice)
    nw, ne, sw, se = slanted_edges(level, lattice)
    inverse, share = place(level, INVERSE, lattice), place(level, SHARE, lattice)
    start, stop = span(level, row, row + 1)
    i = 2 * row + lattice // 2
    if i == 0 or i == level[HEIGHT]:
        return
    if is_finest:
        for k in range(start, stop):
            work[inverse + k] = UNIT / (
                work[w + k] + work[e + k] + work[n + k] + work[s + k] + TINY
            )
    else:
        for k in range(start, stop):
            straight = work[w + k] + work[e + k] + work[n + k] + work[s + k] + TINY
            work[inverse + k] = UNIT / (
                straight + work[nw + k] + work[ne + k] + work[sw + k] + work[se + k]
            )
    if lattice in (ACROSS, ALONG):
        near, far, beside, beyond = (w, e, sw, ne) if lattice == ACROSS else (n, s, ne, sw)
        if is_finest:
            for k in range(start, stop):
                work[share + k] = work[near + k] / (work[near + k] + work[far + k] + TINY)
        else:
            for k in range(start, stop):
                before = abs(work[near + k] + work[nw + k] + work[beside + k]) + TINY
                after = abs(work[far + k] + work[se + k] + work[beyond + k]) + TINY
                work[share + k] = before / (before + after)
    # With an odd number of cells, the last boundary lies between coarse nodes.
    if lattice % 2 == 0 or level[CELLS] % 2:
        boundary = stop - ONE if lattice % 2 else start
        work[inverse + boundary] = work[share + boundary] = 0


@kernel
def _hold(work: Array, level: Array, coarse: Array, row: int, out: Array) -> None:
    """Change the weights of one lattice row so that its held nodes stay zero. Call `_weigh` first.

    A held node follows a held corner of its coarse cell. If no corner is held, the node follows the
    first corner, which becomes held on the level `coarse`.
    """
    m, (start, _) = uint64(level[SIDE]), span(level, row, row + 1)
    corner = work[place(level, HELD, CORNER) + start :]
    for k in range(m):
        out[k] = corner[k]
    for lattice in range(4):
        held = work[place(level, HELD, lattice) + start :]
        inverse = work[place(level, INVERSE, lattice) + start :]
        for k in range(m):
            inverse[k] *= UNIT - held[k]
        if lattice in (ACROSS, ALONG):
            share = work[place(level, SHARE, lattice) + start :]
            step = ONE if lattice == ACROSS else m
            for k in range(m):
                first = held[k] * (UNIT - corner[k + step])
                share[k], out[k] = share[k] * (UNIT - held[k]) + first, max(out[k], first)
    centre = work[place(level, HELD, CENTRE) + start :]
    for k in range(m):
        others = max(max(corner[k + ONE], corner[k + m]), corner[k + m + ONE])
        out[k] = max(out[k], centre[k] * (UNIT - others))
    out[0] = 0
    if row and coarse[CELLS] > 1:
        put_row(work, coarse, HELD, row, out)


@kernel
def _coarsen_row(
    work: Array, level: Array, row: int, is_finest: bool, holds: bool, out: Array
) -> None:
    """Write what each cell in one row of coarse cells adds to the coarse edges into `out`.

    The six rows of `out` are for a cell's top, left, two diagonals, bottom and right. The cell's
    upper corners are numbered 0 and 1, and its lower corners 2 and 3. Take a fine edge of weight w,
    whose two ends give corner a weights that differ by d_a. That edge adds -w d_a d_b to the coarse
    edge between the corners a and b.
    """
    m, (start, _) = uint64(level[SIDE]), span(level, row, row + 1)
    stride = uint64(level[STRIDE])
    right = work[place(level, RIGHT, CORNER) + start :]
    down = work[place(level, DOWN, CORNER) + start :]
    across = work[place(level, SHARE, ACROSS) + start :]
    along = work[place(level, SHARE, ALONG) + start :]
    inverse = work[place(level, INVERSE, CENTRE) + start :]
    falling = work[place(level, FALLING, CORNER) + start :]
    rising = work[place(level, RISING, CORNER) + start :]
    held = work[place(level, HELD, CORNER) + start :]
    # These are the distances from the lattice CORNER to ACROSS, ALONG and CENTRE.
    b, c, d = stride, stride + stride, stride + stride + stride
    for k in range(m):
        top, left, east, south = across[k], along[k], along[k + ONE], across[k + m]
        # A name that ends in an underscore is the share of the other coarse node on that side.
        top_, left_, east_, south_ = UNIT - top, UNIT - left, UNIT - east, UNIT - south
        to_top, to_left, to_east, to_south = down[b + k], right[c + k], right[d + k], down[d + k]
        # The centre is joined to corner a by the weight g_a, and takes the share p_a from it.
        g0, g1 = to_top * top + to_left * left, to_top * top_ + to_east * east
        g2, g3 = to_left * left_ + to_south * south, to_east * east_ + to_south * south_
        w01 = right[k] * top_ * top_ + (right[b + k] * top - to_top * top_) * top
        w02 = down[k] * left_ * left_ + (down[c + k] * left - to_left * left_) * left
        w13, w23 = -to_east * east * east_, -to_south * south * south_
        w03 = w12 = NOTHING * top
        if not is_finest:
            g0, g1 = g0 + falling[k], g1 + rising[b + k]
            g2, g3 = g2 + rising[c + k], g3 + falling[d + k]
            nw, ne, sw, se = rising[k], falling[b + k], falling[c + k], rising[d + k]
            w01 -= nw * (top - left) * top_ + ne * top * (top_ - east)
            w02 += nw * (top - left) * left_ - sw * left * (left_ - south)
            w13 += ne * (top_ - east) * east_ - se * east * (east_ - south_)
            w23 += sw * (left_ - south) * south_ + se * south * (east_ - south_)
            w03 = ne * top * east_ + sw * left * south_
            w12 = nw * top_ * left_ + se * east * south
        # A centre on the boundary follows corner 3, which is beyond it.
        p0, p2, p3 = g0 * inverse[k], g2 * inverse[k], g3 * inverse[k] if inverse[k] > 0 else UNIT
        if holds:
            # A held centre follows the one corner a for which q_a is 1.
            q3 = held[d + k] * held[k + m + ONE]
            q2 = (held[d + k] - q3) * held[k + m]
            q1 = (held[d + k] - q3 - q2) * held[k + ONE]
            q0, p3 = held[d + k] - q3 - q2 - q1, p3 * (UNIT - held[d + k]) + q3
            w01, w02, w03 = w01 + g0 * q1 + g1 * q0, w02 + g0 * q2 + g2 * q0, w03 + g3 * q0
            w12, w23, w13 = w12 + g1 * q2 + g2 * q1, w23 + g3 * q2, w13 + g3 * q1
        out[k] = w01 + p0 * g1
        out[uint64(ROW) + k] = w02 + p0 * g2
        out[uint64(2 * ROW) + k] = w03 + g0 * p3
        out[uint64(3 * ROW) + k] = w12 + g1 * p2
        out[uint64(4 * ROW) + k] = w23 + g2 * p3
        out[uint64(5 * ROW) + k] = w13 + g1 * p3


@kernel
def set_up(work: Array, levels: Array, scratch: Array, holds: bool) -> None:
    """Compute INVERSE and SHARE on all levels, and the edges of all levels but the finest.

    With `holds`, the cycle will not move the nodes that are marked as HELD on the finest level.
    """
    for number in range(len(levels) - 1):
        level, coarse, m = levels[number], levels[number + 1], uint64(levels[number, SIDE])
        carried = scratch[6 * ROW :]
        for row in range(level[ROWS] + 1):
            for lattice in range(4 if row < level[ROWS] else 0):
                _weigh(work, level, lattice, row, number == 0)
            if holds and row < level[ROWS]:
                _hold(work, level, coarse, row, scratch)
            if row == 0 or coarse[CELLS] < 2:
                continue
            _coarsen_row(work, level, row - 1, number == 0, holds, scratch)
            for k in range(m):
                scratch[k] = scratch[k] + carried[k] if row > 1 else 0
                carried[k] = scratch[uint64(4 * ROW) + k]
            for k in range(ONE, m):
                scratch[uint64(ROW) + k] += scratch[uint64(5 * ROW) + k - ONE]
            for quantity in (RIGHT, DOWN, FALLING, RISING):
                put_row(work, coarse, quantity, row - 1, scratch[quantity * ROW :])
