"""Projected Gauss-Seidel in float64 on the finest level, which also finds the contact set."""

import numpy as np

from bench_pde.fem.compiled import Array, Whole, kernel
from bench_pde.fem.solver.lattices import (
    ACROSS,
    ALONG,
    BLOCK_ROWS,
    CENTRE,
    CORNER,
    ROUNDING,
    ROWS,
    around,
    place,
    span,
    straight_edges,
)
from bench_pde.fem.solver.square.layout import (
    FORCE,
    HELD,
    INSIDE,
    LOAD,
    OBSTACLE,
    RESIDUAL,
    SOLUTION,
)


@kernel
def _relax(exact: Array, work: Array, level: Array, lattice: Whole, first: int, last: int) -> None:
    """Give each node on some lattice rows the value that solves its equation, or the obstacle's."""
    u, uw, ue, un, us = around(level, SOLUTION, lattice)
    w, e, n, s = straight_edges(level, lattice)
    force, psi = place(level, FORCE, lattice), place(level, OBSTACLE, lattice)
    inside, (start, stop) = place(level, INSIDE, lattice), span(level, first, last)
    for k in range(start, stop):
        total = exact[force + k] + exact[w + k] * exact[uw + k] + exact[e + k] * exact[ue + k]
        total += exact[n + k] * exact[un + k] + exact[s + k] * exact[us + k]
        diagonal = exact[w + k] + exact[e + k] + exact[n + k] + exact[s + k] + 1e-300
        exact[u + k] = work[inside + k] * max(total / diagonal, exact[psi + k])


@kernel
def _measure(
    exact: Array, work: Array, level: Array, lattice: Whole, first: int, last: int
) -> tuple[float, ...]:
    """Hold the nodes that press on the obstacle on some lattice rows, and store the residual.

    Returns the sums from which `project` computes its results.
    """
    u, uw, ue, un, us = around(level, SOLUTION, lattice)
    w, e, n, s = straight_edges(level, lattice)
    force, psi = place(level, FORCE, lattice), place(level, OBSTACLE, lattice)
    inside, held = place(level, INSIDE, lattice), place(level, HELD, lattice)
    residual, load = place(level, RESIDUAL, lattice), place(level, LOAD, lattice)
    (start, stop), squares, beyond, pressing, changes = span(level, first, last), 0.0, 0.0, 0.0, 0.0
    for k in range(start, stop):
        x = exact[u + k]
        flow = exact[w + k] * (exact[uw + k] - x) + exact[e + k] * (exact[ue + k] - x)
        flow += exact[n + k] * (exact[un + k] - x) + exact[s + k] * (exact[us + k] - x)
        r = work[inside + k] * (exact[force + k] + flow)
        holds = np.float64((x <= exact[psi + k]) & (r < 0))
        pressing, changes = pressing + holds * r * r, changes + abs(holds - work[held + k])
        r -= holds * r
        exact[residual + k], work[load + k], work[held + k] = r, r, holds
        diagonal = exact[w + k] + exact[e + k] + exact[n + k] + exact[s + k]
        excess = max(abs(r) - ROUNDING * diagonal * abs(x), 0.0)
        squares, beyond = squares + r * r, beyond + excess * excess
    return squares, beyond, pressing, changes


@kernel
def project(exact: Array, work: Array, level: Array, steps: int) -> tuple[float, ...]:
    """Take `steps` half sweeps that stay above the obstacle, and hold the nodes that press on it.

    The residual at the other nodes becomes the cycle's load. The results are the norm of that
    residual, the norm of its part beyond rounding, the norm of the held nodes' residual, and the
    number of nodes that were newly held or freed.
    """
    rows, squares, beyond, pressing, changes = max(level[BLOCK_ROWS] // 2, 1), 0.0, 0.0, 0.0, 0.0
    for first in range(0, level[ROWS] + steps + 1, rows):
        for step in range(steps):
            for colour in (ACROSS, ALONG) if step % 2 else (CORNER, CENTRE):
                _relax(exact, work, level, colour, first - step, first + rows - step)
        for lattice in range(4):
            sums = _measure(exact, work, level, lattice, first - steps, first + rows - steps)
            squares, beyond = squares + sums[0], beyond + sums[1]
            pressing, changes = pressing + sums[2], changes + sums[3]
    return np.sqrt(squares), np.sqrt(beyond), np.sqrt(pressing), changes
