"""The compiled passes of conjugate gradients on a cube.

An iteration passes over the finest level twice. `step_and_descend` updates the direction, the
solution and the residual, and begins the next cycle in the same pass. `finish_cycle` ends that
cycle, and sums the products from which the next step is computed.
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import Array, Unsigned, Whole, kernel
from bench_pde.fem.solver.cube.cycle import ascend_strip, correct, descend_strip
from bench_pde.fem.solver.cube.layout import (
    DEPTH,
    DIRECTION,
    INVERSE,
    LOAD,
    PLANE,
    RESIDUAL,
    SOLUTION,
    VALUE,
    edges,
    neighbours,
    strip,
)
from bench_pde.fem.solver.lattices import (
    BLOCK_ROWS,
    CELLS,
    FINEST,
    HEIGHT,
    ROUNDING,
    ROWS,
    STEPS,
    get_row,
    place,
    put_row,
)


@kernel
def _advance(
    exact: Array,
    work: Array,
    level: Array,
    lattice: Whole,
    start: Unsigned,
    stop: Unsigned,
    alpha: float,
    scale: float,
) -> float:
    """Step by `alpha` along the direction, and return the sum of squares of the new residual.

    The cycle's load becomes `scale` times that residual.
    """
    p, pw, pe, pn, ps, pb, pa = neighbours(level, DIRECTION, lattice)
    w, e, n, s, b, a = edges(level, lattice)
    residual, u = place(level, RESIDUAL, lattice), place(level, SOLUTION, lattice)
    inverse, load = place(level, INVERSE, lattice), place(level, LOAD, lattice)
    squares = 0.0
    for k in range(start, stop):
        x = np.float64(work[p + k])
        flow = exact[w + k] * (work[pw + k] - x) + exact[e + k] * (work[pe + k] - x)
        flow += exact[n + k] * (work[pn + k] - x) + exact[s + k] * (work[ps + k] - x)
        flow += exact[b + k] * (work[pb + k] - x) + exact[a + k] * (work[pa + k] - x)
        r = exact[residual + k] + alpha * flow
        r = r if work[inverse + k] > 0 else 0.0
        exact[residual + k] = r
        exact[u + k] += alpha * x
        work[load + k] = scale * r
        squares += r * r
    return squares


@kernel
def _advance_rounded(
    exact: Array,
    work: Array,
    level: Array,
    lattice: Whole,
    start: Unsigned,
    stop: Unsigned,
    alpha: float,
    factors: Array,
) -> float:
    """Step like `_advance`, but in the cycle's precision, and return the squares of the new load.

    The load takes the place of the residual. It becomes `factors[1]` times itself, minus
    `factors[2]` times A times the direction.
    """
    p, pw, pe, pn, ps, pb, pa = neighbours(level, DIRECTION, lattice)
    w, e, n, s, b, a = edges(level, lattice)
    inverse, load = place(level, INVERSE, lattice), place(level, LOAD, lattice)
    u, kept, moved = place(level, SOLUTION, lattice), factors[1], factors[2]
    # The first entry of `work` is a zero in the cycle's precision.
    squares = zero = work[0]
    for k in range(start, stop):
        x = work[p + k]
        flow = work[w + k] * (work[pw + k] - x) + work[e + k] * (work[pe + k] - x)
        flow += work[n + k] * (work[pn + k] - x) + work[s + k] * (work[ps + k] - x)
        flow += work[b + k] * (work[pb + k] - x) + work[a + k] * (work[pa + k] - x)
        r = kept * work[load + k] + moved * flow
        r = r if work[inverse + k] > 0 else zero
        work[load + k] = r
        squares += r * r
    for k in range(start, stop):
        exact[u + k] += alpha * work[p + k]
    return np.float64(squares)


@kernel
def _products(
    work: Array, level: Array, lattice: Whole, start: Unsigned, stop: Unsigned
) -> tuple[float, ...]:
    """Return load . z, z . A z and z . A p, where z is the cycle's result and p the direction."""
    z, _, ze, _, zs, _, za = neighbours(level, VALUE, lattice)
    p, _, pe, _, ps, _, pa = neighbours(level, DIRECTION, lattice)
    _, e, _, s, _, a = edges(level, lattice)
    load = place(level, LOAD, lattice)
    product = energy = overlap = work[0]
    for k in range(start, stop):
        x, q = work[z + k], work[p + k]
        east, south, after = work[ze + k] - x, work[zs + k] - x, work[za + k] - x
        right, down, onward = work[e + k] * east, work[s + k] * south, work[a + k] * after
        product += work[load + k] * x
        energy += right * east + down * south + onward * after
        overlap += (
            right * (work[pe + k] - q) + down * (work[ps + k] - q) + onward * (work[pa + k] - q)
        )
    return np.float64(product), np.float64(energy), np.float64(overlap)


@kernel
def step_and_descend(
    exact: Array,
    work: Array,
    levels: Array,
    weights: Array,
    scratch: Array,
    begins_cycle: bool,
    alpha: float,
    beta: float,
    scale: float,
    rescale: float,
) -> float:
    """Take one step of conjugate gradients, and return the norm of the new residual.

    The arguments from `begins_cycle` on are those of `Workspace.step`.
    """
    level, squares, factors = levels[0], 0.0, scratch[5]
    factors[0], factors[1], factors[2] = beta, rescale, alpha * scale
    rows, lag = level[BLOCK_ROWS], level[STEPS] + 1
    for first in range(0, level[ROWS] + lag, rows):
        for i in range(level[DEPTH] + lag + 1):
            start, stop = strip(level, i, first, first + rows)
            for lattice in range(4):
                p, z, old_share = (
                    place(level, DIRECTION, lattice),
                    place(level, VALUE, lattice),
                    factors[0],
                )
                for k in range(start, stop):
                    work[p + k] = work[z + k] + old_share * work[p + k]
            start, stop = strip(level, i - 1, first - 1, first + rows - 1)
            for lattice in range(4):
                if rescale:
                    scaled = _advance_rounded(
                        exact, work, level, lattice, start, stop, alpha, factors
                    )
                    squares += scaled / scale**2
                else:
                    squares += _advance(exact, work, level, lattice, start, stop, alpha, scale)
            if begins_cycle:
                descend_strip(
                    work, levels, FINEST, i - 1, first - 1, weights, begins_cycle, scratch
                )
    return np.sqrt(squares)  # type: ignore[no-any-return]


@kernel
def finish_cycle(
    work: Array, levels: Array, weights: Array, scratch: Array, repeated: int
) -> tuple[float, ...]:
    """Run the rest of a cycle that has begun, and return the sums of `_products` over all nodes."""
    correct(work, levels, repeated, weights, scratch)
    level = levels[0]
    rows, lag = level[BLOCK_ROWS], level[STEPS] + 1
    product = energy = overlap = 0.0
    for first in range(0, level[ROWS] + lag, rows):
        for i in range(level[DEPTH] + lag):
            ascend_strip(work, levels, FINEST, i, first, weights, scratch)
            start, stop = strip(level, i - lag, first - lag, first + rows - lag)
            for lattice in range(4):
                sums = _products(work, level, lattice, start, stop)
                product, energy, overlap = product + sums[0], energy + sums[1], overlap + sums[2]
    return product, energy, overlap


@kernel
def subtract_guess(exact: Array, work: Array, level: Array) -> tuple[float, ...]:
    """Subtract A times the stored solution from the residual. See `Workspace.subtract_guess`."""
    squares = beyond = gain = 0.0
    for lattice in range(4):
        u, uw, ue, un, us, ub, ua = neighbours(level, SOLUTION, lattice)
        w, e, n, s, b, a = edges(level, lattice)
        residual, load = place(level, RESIDUAL, lattice), place(level, LOAD, lattice)
        inverse = place(level, INVERSE, lattice)
        for k in range(uint64(level[DEPTH] * level[PLANE])):
            x, force = exact[u + k], exact[residual + k]
            flow = exact[w + k] * (exact[uw + k] - x) + exact[e + k] * (exact[ue + k] - x)
            flow += exact[n + k] * (exact[un + k] - x) + exact[s + k] * (exact[us + k] - x)
            flow += exact[b + k] * (exact[ub + k] - x) + exact[a + k] * (exact[ua + k] - x)
            r = force + flow if work[inverse + k] > 0 else 0.0
            exact[residual + k], work[load + k] = r, r
            diagonal = exact[w + k] + exact[e + k] + exact[n + k] + exact[s + k]
            diagonal += exact[b + k] + exact[a + k]
            excess = max(abs(r) - ROUNDING * diagonal * abs(x), 0.0)
            squares, beyond = squares + r * r, beyond + excess * excess
            gain += x * (force + r)
    return np.sqrt(squares), np.sqrt(beyond), gain


@kernel
def put_field(
    target: Array, level: Array, quantity: Whole, field: Array, scale: float, row: Array
) -> None:
    """Store `scale` times a field's values inside its rim. A single row stands for all rows."""
    for i in range(1, level[DEPTH]):
        for j in range(1, level[HEIGHT]):
            source = field[i % len(field), j % field.shape[1]]
            for k in range(uint64(level[CELLS])):
                row[k] = scale * source[k]
            row[0] = 0
            put_row(target, level, quantity, 2 * level[ROWS] * i + j, row)


@kernel
def take_solution(exact: Array, level: Array, scale: float, u: Array) -> None:
    """Write `scale` times the solution into u, with its rim, and leave zeros for the next solve."""
    n, plane = level[CELLS], uint64(level[PLANE])
    for i in range(level[DEPTH] + 1):
        for j in range(level[HEIGHT] + 1):
            row = u[i, j]
            get_row(exact, level, SOLUTION, 2 * level[ROWS] * i + j, row)
            row[n] = 0
            for k in range(uint64(n)):
                row[k] *= scale
        for lattice in range(4):
            taken = exact[place(level, SOLUTION, lattice) + uint64(i) * plane :]
            for k in range(plane):
                taken[k] = 0
