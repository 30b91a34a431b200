"""The compiled passes of conjugate gradients on a square.

An iteration passes over the finest level twice. `step_and_descend` updates the direction, the
solution and the residual, and begins the next cycle in the same pass. `finish_cycle` ends that
cycle, and sums the products from which the next step is computed.
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import Array, Whole, kernel
from bench_pde.fem.solver.lattices import (
    BLOCK_ROWS,
    CELLS,
    HEIGHT,
    ROUNDING,
    ROWS,
    SIDE,
    around,
    get_row,
    place,
    put_row,
    span,
    straight_edges,
)
from bench_pde.fem.solver.square.cycle import ascend_finest, correct, descend_finest
from bench_pde.fem.solver.square.layout import DIRECTION, INVERSE, LOAD, RESIDUAL, SOLUTION, VALUE


@kernel
def _turn(work: Array, level: Array, lattice: Whole, first: int, last: int, factors: Array) -> None:
    """Set the direction to the cycle's result plus `factors[0]` times itself, on some rows."""
    direction, value = place(level, DIRECTION, lattice), place(level, VALUE, lattice)
    beta, (start, stop) = factors[0], span(level, first, last)
    for k in range(start, stop):
        work[direction + k] = work[value + k] + beta * work[direction + k]


@kernel
def _advance(
    exact: Array,
    work: Array,
    level: Array,
    lattice: Whole,
    first: int,
    last: int,
    alpha: float,
    scale: float,
) -> float:
    """Step by `alpha` along the direction, and return the sum of squares of the new residual.

    The cycle's load becomes `scale` times that residual.
    """
    p, pw, pe, pn, ps = around(level, DIRECTION, lattice)
    w, e, n, s = straight_edges(level, lattice)
    residual, u = place(level, RESIDUAL, lattice), place(level, SOLUTION, lattice)
    inverse, load = place(level, INVERSE, lattice), place(level, LOAD, lattice)
    total, (start, stop) = 0.0, span(level, first, last)
    for k in range(start, stop):
        x = np.float64(work[p + k])
        flow = exact[w + k] * (work[pw + k] - x) + exact[e + k] * (work[pe + k] - x)
        flow += exact[n + k] * (work[pn + k] - x) + exact[s + k] * (work[ps + k] - x)
        r = exact[residual + k] + alpha * flow
        r = r if work[inverse + k] > 0 else 0.0
        exact[residual + k] = r
        exact[u + k] += alpha * x
        work[load + k] = scale * r
        total += r * r
    return total


@kernel
def _advance_rounded(
    exact: Array,
    work: Array,
    level: Array,
    lattice: Whole,
    first: int,
    last: int,
    alpha: float,
    factors: Array,
) -> float:
    """Step like `_advance`, but in the cycle's precision, and return the squares of the new load.

    The load takes the place of the residual. It becomes `factors[1]` times itself, minus
    `factors[2]` times A times the direction.
    """
    p, pw, pe, pn, ps = around(level, DIRECTION, lattice)
    w, e, n, s = straight_edges(level, lattice)
    inverse, load = place(level, INVERSE, lattice), place(level, LOAD, lattice)
    u, (start, stop) = place(level, SOLUTION, lattice), span(level, first, last)
    kept, moved, zero = factors[1], factors[2], work[0]
    total = zero
    for k in range(start, stop):
        x = work[p + k]
        flow = work[w + k] * (work[pw + k] - x) + work[e + k] * (work[pe + k] - x)
        flow += work[n + k] * (work[pn + k] - x) + work[s + k] * (work[ps + k] - x)
        r = kept * work[load + k] + moved * flow
        r = r if work[inverse + k] > 0 else zero
        work[load + k] = r
        total += r * r
        exact[u + k] += alpha * x
    return np.float64(total)


@kernel
def _products(
    work: Array, level: Array, lattice: Whole, first: int, last: int
) -> tuple[float, ...]:
    """Return load . z, z . A z and z . A p, where z is the cycle's result and p the direction."""
    z, _, ze, _, zs = around(level, VALUE, lattice)
    p, _, pe, _, ps = around(level, DIRECTION, lattice)
    _, e, _, s = straight_edges(level, lattice)
    load, (start, stop) = place(level, LOAD, lattice), span(level, first, last)
    # The first entry of `work` is a zero in the cycle's precision.
    product = energy = overlap = work[0]
    for k in range(start, stop):
        across, along = work[ze + k] - work[z + k], work[zs + k] - work[z + k]
        right, down = work[e + k] * across, work[s + k] * along
        product += work[load + k] * work[z + k]
        energy += right * across + down * along
        overlap += right * (work[pe + k] - work[p + k]) + down * (work[ps + k] - work[p + k])
    return np.float64(product), np.float64(energy), np.float64(overlap)


@kernel
def step_and_descend(
    exact: Array,
    work: Array,
    levels: Array,
    scratch: Array,
    steps: int,
    alpha: float,
    beta: float,
    scale: float,
    rescale: float,
) -> float:
    """Take one step of conjugate gradients, and return the norm of the new residual.

    Unless `steps` is 0, the next cycle begins in the same pass, with that many half sweeps. The
    arguments from `alpha` on are those of `Workspace.step`.
    """
    level, rows, total = levels[0], levels[0, BLOCK_ROWS], 0.0
    factors = scratch[3]
    factors[0], factors[1], factors[2] = beta, rescale, alpha * scale
    for first in range(0, level[ROWS] + steps + 1, rows):
        for lattice in range(4):
            _turn(work, level, lattice, first, first + rows, factors)
        for lattice in range(4):
            behind = first - 1, first + rows - 1
            if rescale:
                total += (
                    _advance_rounded(exact, work, level, lattice, *behind, alpha, factors)
                    / scale**2
                )
            else:
                total += _advance(exact, work, level, lattice, *behind, alpha, scale)
        if steps:
            descend_finest(work, levels, steps, first - 1, first + rows - 1, scratch)
    return np.sqrt(total)  # type: ignore[no-any-return]


@kernel
def descend(work: Array, levels: Array, scratch: Array, steps: int) -> None:
    """Begin a cycle: smooth the finest level in `steps` half sweeps, and restrict the residual."""
    level, rows = levels[0], levels[0, BLOCK_ROWS]
    for first in range(0, level[ROWS] + steps, rows):
        descend_finest(work, levels, steps, first, first + rows, scratch)


@kernel
def finish_cycle(
    work: Array, levels: Array, scratch: Array, steps: int, repeated: int, guessed: int
) -> tuple[float, ...]:
    """Run the rest of a cycle that has begun, and return the sums of `_products` over all nodes."""
    correct(work, levels, repeated, guessed, scratch)
    level, rows = levels[0], levels[0, BLOCK_ROWS]
    product = energy = overlap = 0.0
    for first in range(0, level[ROWS] + steps + 1, rows):
        ascend_finest(work, levels, steps, first, first + rows, scratch)
        for lattice in range(4):
            sums = _products(work, level, lattice, first - steps - 1, first + rows - steps - 1)
            product, energy, overlap = product + sums[0], energy + sums[1], overlap + sums[2]
    return product, energy, overlap


@kernel
def subtract_guess(exact: Array, work: Array, level: Array) -> tuple[float, ...]:
    """Subtract A times the stored solution from the residual. See `Workspace.subtract_guess`."""
    squares = beyond = gain = 0.0
    start, stop = span(level, 0, level[ROWS])
    for lattice in range(4):
        u, uw, ue, un, us = around(level, SOLUTION, lattice)
        w, e, n, s = straight_edges(level, lattice)
        residual, load = place(level, RESIDUAL, lattice), place(level, LOAD, lattice)
        inverse = place(level, INVERSE, lattice)
        for k in range(start, stop):
            x, force = exact[u + k], exact[residual + k]
            flow = exact[w + k] * (exact[uw + k] - x) + exact[e + k] * (exact[ue + k] - x)
            flow += exact[n + k] * (exact[un + k] - x) + exact[s + k] * (exact[us + k] - x)
            r = force + flow if work[inverse + k] > 0 else 0.0
            exact[residual + k], work[load + k] = r, r
            diagonal = exact[w + k] + exact[e + k] + exact[n + k] + exact[s + k]
            excess = max(abs(r) - ROUNDING * diagonal * abs(x), 0.0)
            squares, beyond = squares + r * r, beyond + excess * excess
            gain += x * (force + r)
    return np.sqrt(squares), np.sqrt(beyond), gain


@kernel
def put_field(
    target: Array, level: Array, quantity: Whole, field: Array, scale: float, row: Array
) -> None:
    """Store `scale` times a field's values inside its rim. A single row stands for all rows."""
    n = level[CELLS]
    for i in range(1, level[HEIGHT]):
        source = field[i % len(field)]
        for j in range(uint64(n)):
            row[j] = scale * source[j]
        row[0] = 0
        put_row(target, level, quantity, i, row)


@kernel
def take_solution(exact: Array, level: Array, scale: float, u: Array) -> None:
    """Write `scale` times the solution into u, with its rim, and leave zeros for the next solve."""
    n, m = level[CELLS], uint64(level[SIDE])
    u[0], u[level[HEIGHT]] = 0, 0
    for i in range(1, level[HEIGHT]):
        row = u[i]
        get_row(exact, level, SOLUTION, i, row)
        row[n] = 0
        for j in range(uint64(n)):
            row[j] *= scale
        for lattice in range(i % 2 * 2, i % 2 * 2 + 2):
            taken = exact[place(level, SOLUTION, lattice) + uint64(i // 2) * m :]
            for j in range(m):
                taken[j] = 0
