"""The compiled multigrid cycle on a cube.

The smoother is red-black Gauss-Seidel. Its inner half sweeps are over-relaxed, which makes it much
stronger in three dimensions (Yavneh, 1996). The black nodes are relaxed last before the restriction
and first after the interpolation. So they have no residual, and need no interpolated values.

A level is read from memory once on the way down and once on the way up. Such a pass cuts the planes
into strips of rows, and takes one strip through all planes. Each stage of the pass, such as a half
sweep, works one plane and one lattice row behind the stage before it. It then finds the results of
that stage complete, and still in the processor's cache.
"""

from typing import Any

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import ONE, UNIT, Array, Unsigned, Whole, kernel
from bench_pde.fem.solver.cube.layout import (
    DEPTH,
    INVERSE,
    LOAD,
    PLANE,
    SHARE,
    VALUE,
    edges,
    get_values,
    neighbours,
    put_rows,
    strip,
)
from bench_pde.fem.solver.lattices import (
    ACROSS,
    ALONG,
    BLOCK_ROWS,
    CENTRE,
    CORNER,
    ROWS,
    SIDE,
    STEPS,
    place,
    span,
)

# This is NumPy's False, since numba would compile a kernel anew for Python's constant.
NOT_FROM_ZERO: Any = np.False_


@kernel
def _relax(
    work: Array,
    level: Array,
    i: int,
    first: int,
    last: int,
    step: int,
    weights: Array,
    from_zero: bool,
) -> None:
    """Take half sweep number `step` of the way down, on the rows first <= J < last of plane i.

    `weights` holds the over-relaxation of each half sweep. With `from_zero`, the values that the
    level had before the first half sweep count as zero.
    """
    start, stop = strip(level, i, first, last)
    if start == stop:
        return
    parity, weight = (i + level[STEPS] - step) % 2, weights[step]
    kept = weight - weight if from_zero and step < 2 else UNIT - weight
    for lattice in (ACROSS, ALONG) if parity else (CORNER, CENTRE):
        u, uw, ue, un, us, ub, ua = neighbours(level, VALUE, lattice)
        w, e, n, s, b, a = edges(level, lattice)
        load, inverse = place(level, LOAD, lattice), place(level, INVERSE, lattice)
        if from_zero and step == 0:
            for k in range(start, stop):
                work[u + k] = weight * work[load + k] * work[inverse + k]
            continue
        for k in range(start, stop):
            total = work[load + k] + work[w + k] * work[uw + k] + work[e + k] * work[ue + k]
            total += work[n + k] * work[un + k] + work[s + k] * work[us + k]
            total += work[b + k] * work[ub + k] + work[a + k] * work[ua + k]
            work[u + k] = kept * work[u + k] + weight * total * work[inverse + k]


@kernel
def _residual(
    work: Array, level: Array, lattice: Whole, start: Unsigned, stop: Unsigned, out: Array
) -> None:
    """Write the residual at the flat indices start <= k < stop of a lattice into `out`."""
    u, uw, ue, un, us, ub, ua = neighbours(level, VALUE, lattice)
    w, e, n, s, b, a = edges(level, lattice)
    load = place(level, LOAD, lattice)
    for k in range(start, stop):
        x = work[u + k]
        total = work[w + k] * (work[uw + k] - x) + work[e + k] * (work[ue + k] - x)
        total += work[n + k] * (work[un + k] - x) + work[s + k] * (work[us + k] - x)
        total += work[b + k] * (work[ub + k] - x) + work[a + k] * (work[ua + k] - x)
        out[k - start] = work[load + k] + total


@kernel
def _restrict(
    work: Array, level: Array, coarse: Array, i: int, first: int, last: int, scratch: Array
) -> None:
    """Restrict the residual on some rows of plane i, towards the load of the level `coarse`.

    Call it on these rows of all planes in order, since `scratch` carries sums to the next plane.
    """
    m, (offset, end) = uint64(level[SIDE]), span(level, first, last)
    if offset == end or not 0 < i <= level[DEPTH]:
        return
    count, start = end - offset, uint64(i * level[PLANE]) + offset
    even_rows, odd_rows, residual, carried, out = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    first_row, row_count = np.int64(offset // m), np.int64(count // m)
    if i == level[DEPTH]:
        if i % 2:
            put_rows(work, coarse, LOAD, i // 2, first_row, row_count, carried)
        return
    # Along k. The odd rows begin one row early, since a coarse row needs the odd row above it.
    if i % 2:
        _residual(work, level, ALONG, start - m, start + count, odd_rows)
        dropped, begin, gathered = ACROSS, start, even_rows
    else:
        _residual(work, level, CORNER, start, start + count, even_rows)
        dropped, begin, gathered = CENTRE, start - m, odd_rows
    residual[0] = 0
    _residual(work, level, dropped, begin, start + count, residual[1:])
    share = work[place(level, SHARE, dropped) + begin - ONE :]
    for k in range(start + count - begin):
        gathered[k] = share[k + ONE] * residual[k + ONE] + (UNIT - share[k]) * residual[k]
    # Along j.
    share = work[place(level, SHARE, ALONG) + start - m :]
    for k in range(count):
        even_rows[k] += share[k + m] * odd_rows[k + m] + (UNIT - share[k]) * odd_rows[k]
    # Across the planes.
    if i % 2 == 0:
        for k in range(count):
            carried[k] += even_rows[k]
        return
    share = work[place(level, SHARE, CORNER) + start :]
    for k in range(count):
        out[k] = carried[k] + share[k] * even_rows[k]
        carried[k] = (UNIT - share[k]) * even_rows[k]
    if i > 1:
        put_rows(work, coarse, LOAD, i // 2, first_row, row_count, out)


@kernel
def _interpolate(
    work: Array, level: Array, coarse: Array, i: int, first: int, last: int, scratch: Array
) -> None:
    """Add the values of the level `coarse` to the red nodes on some rows of plane i.

    Call it on these rows of all planes in order, since `scratch` keeps the last two coarse planes.
    """
    m, (start, stop) = uint64(level[SIDE]), strip(level, i, first, last)
    if start == stop:
        return
    count, before, after = stop - start, scratch[i // 2 % 2], scratch[(i + 1) // 2 % 2]
    if i == 0 or i % 2:
        get_values(work, coarse, (i + 1) // 2, max(first, 0), np.int64(count // m) + 1, after)
    along, between = work[place(level, SHARE, ALONG) + start :], scratch[2]
    if i % 2:
        share = work[place(level, SHARE, CORNER) + start :]
        for k in range(count + m):
            between[k] = after[k] + share[k] * (before[k] - after[k])
        u = work[place(level, VALUE, ALONG) + start :]
        for k in range(count):
            u[k] += between[k + m] + along[k] * (between[k] - between[k + m])
    else:
        u = work[place(level, VALUE, CORNER) + start :]
        for k in range(count):
            u[k] += before[k]
            between[k] = before[k + m] + along[k] * (before[k] - before[k + m])
        between[count] = 0
    dropped = ACROSS if i % 2 else CENTRE
    u = work[place(level, VALUE, dropped) + start :]
    share = work[place(level, SHARE, dropped) + start :]
    for k in range(count):
        u[k] += between[k + ONE] + share[k] * (between[k] - between[k + ONE])


@kernel
def descend_strip(
    work: Array,
    levels: Array,
    number: int,
    i: int,
    first: int,
    weights: Array,
    from_zero: bool,
    scratch: Array,
) -> None:
    """Advance the way down by one plane: smooth, and restrict the residual.

    The first stage works on plane i, in the strip that begins at the lattice row `first`.
    """
    level = levels[number]
    steps, last = level[STEPS], first + level[BLOCK_ROWS]
    for step in range(steps):
        _relax(work, level, i - step, first - step, last - step, step, weights[number], from_zero)
    if number < len(levels) - 1:
        _restrict(work, level, levels[number + 1], i - steps, first - steps, last - steps, scratch)


@kernel
def ascend_strip(
    work: Array, levels: Array, number: int, i: int, first: int, weights: Array, scratch: Array
) -> None:
    """Advance the way up by one plane: interpolate, and take the half sweeps in reverse order.

    The values are then final STEPS planes and lattice rows behind plane i and the row `first`.
    """
    level = levels[number]
    steps, last = level[STEPS], first + level[BLOCK_ROWS]
    if number < len(levels) - 1:
        _interpolate(work, level, levels[number + 1], i, first, last, scratch)
    for lag in range(1, steps + 1):
        _relax(
            work,
            level,
            i - lag,
            first - lag,
            last - lag,
            steps - lag,
            weights[number],
            NOT_FROM_ZERO,
        )


@kernel
def descend(
    work: Array, levels: Array, number: int, weights: Array, from_zero: bool, scratch: Array
) -> None:
    """Take the whole way down on one level, which gives the next level its load."""
    level = levels[number]
    for first in range(0, level[ROWS] + level[STEPS], level[BLOCK_ROWS]):
        for i in range(level[DEPTH] + level[STEPS] + 1):
            descend_strip(work, levels, number, i, first, weights, from_zero, scratch)


@kernel
def correct(work: Array, levels: Array, repeated: int, weights: Array, scratch: Array) -> None:
    """Run the cycle below the finest level. Level l is cycled twice if bit l of `repeated` is set.

    Within a repetition, nothing is repeated again.
    """
    coarsest, number, repeating = len(levels) - 1, 1, 0
    while coarsest:
        for below in range(number, coarsest + 1):
            descend(work, levels, below, weights, below != repeating, scratch)
        for number in range(coarsest, 0, -1):
            level = levels[number]
            for first in range(0, level[ROWS] + level[STEPS], level[BLOCK_ROWS]):
                for i in range(level[DEPTH] + level[STEPS]):
                    ascend_strip(work, levels, number, i, first, weights, scratch)
            if number == repeating:
                repeating = 0
            elif repeated >> number & 1 and not repeating:
                repeating = number
                break
        else:
            return
