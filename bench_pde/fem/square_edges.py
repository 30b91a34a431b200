"""The compiled weights of the edges of a square's mesh, and the energy that they define.

An edge along an axis weighs half the sum of the means of kappa on its triangles. It has two
triangles, or one if it lies on a side. A diagonal edge has no weight. On a coarser level, a
triangle's mean is that of the fine triangles within it, which gives the Galerkin operator.
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import ONE, Array, kernel


@kernel
def _triangle_sums(kappa: Array, i: int, step: int, lower: Array, upper: Array) -> None:
    """Sum kappa over the corners of the fine triangles in each triangle of one row of cells.

    The cells are `step` fine cells wide, and i is their row. The sums for the triangles on the two
    sides of the cells' diagonals go into `lower` and `upper`.
    """
    fine = uint64(kappa.shape[1] - 1)
    if step == 1:
        here, below = kappa[i], kappa[i + 1]
        for j in range(fine):
            lower[j] = here[j] + below[j + ONE] + below[j]
            upper[j] = here[j] + below[j + ONE] + here[j + ONE]
        return
    lower[:fine], upper[:fine], mask = 0, 0, uint64(step - 1)
    for r in range(uint64(step)):
        here, below = kappa[i * step + int(r)], kappa[i * step + int(r) + 1]
        for j in range(fine):
            first = here[j] + below[j + ONE] + below[j]
            second = here[j] + below[j + ONE] + here[j + ONE]
            c = j & mask
            lower[j] += (first if c <= r else 0.0) + (second if c < r else 0.0)
            upper[j] += (first if c > r else 0.0) + (second if c >= r else 0.0)
    for j in range(int(fine) // step):
        below_sum = above_sum = 0.0
        for column in range(j * step, (j + 1) * step):
            below_sum += lower[uint64(column)]
            above_sum += upper[uint64(column)]
        lower[j], upper[j] = below_sum, above_sum


@kernel
def edge_row(kappa: Array, i: int, step: int, scale: float, rows: Array) -> None:
    """Write `scale` times the weights of the edges that start in row i of a level into `rows`.

    The level's cells are `step` cells of kappa wide. From index 1 on, `rows[0]` receives the n
    edges to the right, and `rows[1]` the n+1 edges down. Call it for i = 0, 1, ..., n in order,
    since the other rows of `rows` carry sums from one call to the next.
    """
    right, down, upper = rows[0, 1:], rows[1, 1:], rows[2]
    lower, before = rows[3 + i % 2], rows[4 - i % 2]
    factor, n = scale / (6 * step * step), uint64((kappa.shape[0] - 1) // step)
    if i < n:
        _triangle_sums(kappa, i, step, lower, upper)
    else:
        lower[:n], upper[:n] = 0, 0
    for j in range(n):
        right[j] = factor * (upper[j] + before[j]) if i else factor * upper[j]
    down[0], down[n] = factor * lower[0], factor * upper[n - ONE]
    for j in range(ONE, n):
        down[j] = factor * (lower[j] + upper[j - ONE])


def edge_buffer(kappa: Array) -> Array:
    """Return the working array `rows` that `edge_row` needs for this kappa."""
    return np.zeros((5, len(kappa) + 2))


@kernel
def all_edges(kappa: Array, right: Array, down: Array, rows: Array) -> None:
    """Write the weights of all edges into `right` and `down`, whose shapes choose the level."""
    n = len(down)
    for i in range(n + 1):
        edge_row(kappa, i, (len(kappa) - 1) // n, 1.0, rows)
        for j in range(uint64(n)):
            right[i, j] = rows[0, j + ONE]
        for j in range(uint64(n + 1 if i < n else 0)):
            down[i, j] = rows[1, j + ONE]


@kernel
def all_edges_of_batch(kappa: Array, right: Array, down: Array, rows: Array) -> None:
    """Call `all_edges` for each field of a batch."""
    for index in range(len(kappa)):
        all_edges(kappa[index], right[index], down[index], rows)


@kernel
def energy(u: Array, kappa: Array) -> float:
    """Return u . A u, the integral of kappa |grad u|^2.

    Each triangle adds its mean of kappa, times half the squared differences along its two legs.
    """
    total = 0.0
    for i in range(len(u) - 1):
        here, below, k_here, k_below = u[i], u[i + 1], kappa[i], kappa[i + 1]
        for j in range(uint64(len(u) - 1)):
            k, shared = j + ONE, k_here[j] + k_below[j + ONE]
            lower = (below[j] - here[j]) ** 2 + (below[k] - below[j]) ** 2
            upper = (here[k] - here[j]) ** 2 + (below[k] - here[k]) ** 2
            total += (shared + k_below[j]) * lower + (shared + k_here[k]) * upper
    return total / 6
