"""The compiled multigrid cycle on a square.

The smoother is Gauss-Seidel. On the finest level, which has five points, it is red-black, and a
step is a half sweep over two lattices. The coarser levels have nine points, so there a step relaxes
one lattice.

A level is read from memory once on the way down and once on the way up. Such a pass takes a block
of lattice rows through all of its stages, which are the smoothing steps and the transfer, before it
moves on to the next block. Each stage works one lattice row behind the stage before it. It then
finds the results of that stage complete, and still in the processor's cache. Throughout this file,
`first` and `last` select the lattice rows first <= I < last.
"""

from numba import uint64

from bench_pde.fem.compiled import ONE, UNIT, Array, Unsigned, Whole, kernel
from bench_pde.fem.solver.lattices import (
    ACROSS,
    ALONG,
    BLOCK_ROWS,
    CENTRE,
    CORNER,
    FINEST,
    ROWS,
    SIDE,
    STEPS,
    around,
    get_row,
    place,
    put_row,
    span,
    straight_edges,
)
from bench_pde.fem.solver.square.layout import INVERSE, LOAD, SHARE, VALUE, aslant, slanted_edges

# Centres come last before the restriction and first after the interpolation. They then have no
# residual, and need no weights.
ORDER = (ACROSS, ALONG, CORNER, CENTRE)


@kernel
def _relax(
    work: Array, level: Array, lattice: Whole, first: int, last: int, is_finest: bool
) -> None:
    """Give each node on some rows of a lattice the value that solves its own equation."""
    u, uw, ue, un, us = around(level, VALUE, lattice)
    w, e, n, s = straight_edges(level, lattice)
    load, inverse = place(level, LOAD, lattice), place(level, INVERSE, lattice)
    start, stop = span(level, first, last)
    if is_finest:
        for k in range(start, stop):
            total = work[load + k] + work[w + k] * work[uw + k] + work[e + k] * work[ue + k]
            total += work[n + k] * work[un + k] + work[s + k] * work[us + k]
            work[u + k] = total * work[inverse + k]
        return
    unw, une, usw, use = aslant(level, lattice)
    nw, ne, sw, se = slanted_edges(level, lattice)
    for k in range(start, stop):
        total = work[load + k] + work[w + k] * work[uw + k] + work[e + k] * work[ue + k]
        total += work[n + k] * work[un + k] + work[s + k] * work[us + k]
        total += work[nw + k] * work[unw + k] + work[ne + k] * work[une + k]
        total += work[sw + k] * work[usw + k] + work[se + k] * work[use + k]
        work[u + k] = total * work[inverse + k]


@kernel
def _relax_from_zero(work: Array, level: Array, lattice: Whole, first: int, last: int) -> None:
    """Relax some rows of a lattice as if the values of all their neighbours were zero."""
    u, load = place(level, VALUE, lattice), place(level, LOAD, lattice)
    inverse, (start, stop) = place(level, INVERSE, lattice), span(level, first, last)
    for k in range(start, stop):
        work[u + k] = work[load + k] * work[inverse + k]


@kernel
def _residual(
    work: Array,
    level: Array,
    lattice: Whole,
    start: Unsigned,
    stop: Unsigned,
    is_finest: bool,
    out: Array,
) -> None:
    """Write the residual at the flat indices start <= k < stop of a lattice into `out`."""
    u, uw, ue, un, us = around(level, VALUE, lattice)
    w, e, n, s = straight_edges(level, lattice)
    load = place(level, LOAD, lattice)
    if is_finest:
        for k in range(start, stop):
            x = work[u + k]
            total = work[w + k] * (work[uw + k] - x) + work[e + k] * (work[ue + k] - x)
            total += work[n + k] * (work[un + k] - x) + work[s + k] * (work[us + k] - x)
            out[k - start] = work[load + k] + total
        return
    unw, une, usw, use = aslant(level, lattice)
    nw, ne, sw, se = slanted_edges(level, lattice)
    for k in range(start, stop):
        x = work[u + k]
        total = work[w + k] * (work[uw + k] - x) + work[e + k] * (work[ue + k] - x)
        total += work[n + k] * (work[un + k] - x) + work[s + k] * (work[us + k] - x)
        total += work[nw + k] * (work[unw + k] - x) + work[ne + k] * (work[une + k] - x)
        total += work[sw + k] * (work[usw + k] - x) + work[se + k] * (work[use + k] - x)
        out[k - start] = work[load + k] + total


@kernel
def _restrict(
    work: Array, levels: Array, number: int, first: int, last: int, scratch: Array
) -> None:
    """Restrict the residual on some lattice rows of level `number`, into the next level's load.

    Call it on all rows in order, since `scratch` carries the last row over to the next call.
    """
    level, is_finest = levels[number], number == 0
    m, (start, stop) = uint64(level[SIDE]), span(level, first, last)
    if start == stop:
        return
    out, across, along = scratch[0], scratch[1], scratch[2]
    if start == 0:
        along[:m], across[0] = 0, 0
    _residual(work, level, ACROSS, start, stop, is_finest, across[1:])
    _residual(work, level, ALONG, start, stop, is_finest, along[m:])
    if is_finest:
        for k in range(stop - start):
            out[k] = 0
    else:
        _residual(work, level, CORNER, start, stop, is_finest, out)
    left = work[place(level, SHARE, ACROSS) + start - ONE :]
    upper = work[place(level, SHARE, ALONG) + start - m :]
    for k in range(stop - start):
        total = left[k + ONE] * across[k + ONE] + (UNIT - left[k]) * across[k]
        out[k] += total + upper[k + m] * along[k + m] + (UNIT - upper[k]) * along[k]
    final = along[stop - start :]
    for k in range(m):
        along[k] = final[k]
    for row in range(int(start // m), int(stop // m)):
        put_row(work, levels[number + 1], LOAD, row, out[row * int(m) - int(start) :])


@kernel
def _interpolate(
    work: Array, levels: Array, number: int, first: int, last: int, scratch: Array
) -> None:
    """Interpolate the next level's values, and add them to some lattice rows of level `number`."""
    level, coarse = levels[number], scratch[0]
    m, (start, stop) = uint64(level[SIDE]), span(level, first, last)
    if start == stop:
        return
    for row in range(int(start // m), int(stop // m) + 1):
        get_row(work, levels[number + 1], VALUE, row, coarse[row * int(m) - int(start) :])
    for lattice, step in ((ACROSS, ONE), (ALONG, m)):
        u = work[place(level, VALUE, lattice) + start :]
        share = work[place(level, SHARE, lattice) + start :]
        for k in range(stop - start):
            u[k] += coarse[k + step] + share[k] * (coarse[k] - coarse[k + step])
    if number:
        u = work[place(level, VALUE, CORNER) + start :]
        for k in range(stop - start):
            u[k] += coarse[k]


@kernel
def descend_finest(
    work: Array, levels: Array, steps: int, first: int, last: int, scratch: Array
) -> None:
    """Advance the way down on the finest level: smooth from zero, and restrict the residual.

    The first of the `steps` half sweeps works on the given rows, which must have their new load.
    """
    level = levels[0]
    for step in range(steps):
        for lattice in (CORNER, CENTRE) if (steps - step) % 2 else (ACROSS, ALONG):
            if step:
                _relax(work, level, lattice, first - step, last - step, FINEST == 0)
            else:
                _relax_from_zero(work, level, lattice, first, last)
    if len(levels) > 2:
        _restrict(work, levels, FINEST, first - steps, last - steps, scratch)


@kernel
def ascend_finest(
    work: Array, levels: Array, steps: int, first: int, last: int, scratch: Array
) -> None:
    """Advance the way up on the finest level: interpolate, and take `steps` half sweeps.

    The values are then final up to `steps` lattice rows before `last`.
    """
    if len(levels) > 2:
        _interpolate(work, levels, FINEST, first, last, scratch)
    for step in range(1, steps + 1):
        for lattice in (CORNER, CENTRE) if step % 2 else (ACROSS, ALONG):
            _relax(work, levels[0], lattice, first - step, last - step, FINEST == 0)


@kernel
def _descend(work: Array, levels: Array, number: int, from_zero: bool, scratch: Array) -> None:
    """Smooth the coarse level `number`, and restrict its residual into the next level's load."""
    level, rows = levels[number], levels[number, BLOCK_ROWS]
    steps = level[STEPS]
    for first in range(0, level[ROWS] + steps + 1, rows):
        if from_zero:
            _relax_from_zero(work, level, ORDER[-steps % 4], first, first + rows)
            start, stop = span(level, first, first + rows)
            for step in range(1, 4):
                u = work[place(level, VALUE, ORDER[(step - steps) % 4]) :]
                for k in range(start, stop):
                    u[k] = 0
        for step in range(from_zero, steps):
            _relax(
                work,
                level,
                ORDER[(step - steps) % 4],
                first - step,
                first + rows - step,
                number == 0,
            )
        if number < len(levels) - 2:
            _restrict(work, levels, number, first - steps, first + rows - steps, scratch)


@kernel
def _ascend(work: Array, levels: Array, number: int, scratch: Array) -> None:
    """Add the next level's interpolated values to the coarse level `number`, and smooth it."""
    level, rows = levels[number], levels[number, BLOCK_ROWS]
    steps = level[STEPS]
    for first in range(0, level[ROWS] + steps + 1, rows):
        if number < len(levels) - 2:
            _interpolate(work, levels, number, first, first + rows, scratch)
        for step in range(1, steps + 1):
            _relax(work, level, ORDER[-step % 4], first - step, first + rows - step, number == 0)


@kernel
def correct(work: Array, levels: Array, repeated: int, guessed: int, scratch: Array) -> None:
    """Run the cycle on all levels below the finest, which leaves the correction on level 1.

    Level l is cycled twice if bit l of `repeated` is set. It starts from its stored values, and not
    from zero, if bit l of `guessed` is set.
    """
    coarsest, number, repeating = len(levels) - 2, 1, 0
    while coarsest:
        for below in range(number, coarsest + 1):
            _descend(work, levels, below, not (repeating | guessed) >> below & 1, scratch)
        guessed = 0
        for number in range(coarsest, 0, -1):
            _ascend(work, levels, number, scratch)
            # Within a repetition, nothing is repeated again.
            if repeated >> number & 1 and not repeating:
                repeating = 1 << number
                break
            repeating &= ~(1 << number)
        else:
            return
