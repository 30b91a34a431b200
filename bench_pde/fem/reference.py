"""What scoring needs of a reference solution, reduced to the grid that models predict on.

Let u be a prediction, v the solution on the same grid, and v_ref the reference solution on a finer
grid. Let P be the prolongation onto that grid, and G the Gram matrix of a norm there. With the
discretisation error e = P v - v_ref and the prediction's error d = u - v,

    |P u - v_ref|^2 = |d|^2 + 2 d . (P^T G e) + |e|^2.

So it is enough to store P^T G e and |e|^2, and the reference solution itself is never stored.
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import Array, kernel
from bench_pde.fem.grid import Field, Grid, halvings
from bench_pde.fem.norms import NORMS, squared_norms
from bench_pde.fem.square_gram import gram_row
from bench_pde.fem.transfers import prolong_row, restrict_row


@kernel
def _halved_terms(half: Field, reference: Field, rows: Array, coupling: Field, gap: Array) -> None:
    """Add P^T G e to `coupling` and |e|^2 to `gap` for both norms, in one pass over a square.

    `half` is v on the level just below the reference. Only three rows of e exist at any time.
    """
    ring, weighted, n = rows[:3], rows[3], len(reference) - 1
    for i in range(n + 2):
        if i <= n:
            e, exact = ring[i % 3], reference[i]
            prolong_row(half[i // 2], half[(i + 1) // 2], e)
            for j in range(uint64(n + 1)):
                e[j] -= exact[j]
        for norm in range(2 if i else 0):
            gram_row(ring, i - 1, 1.0 - norm, weighted)
            restrict_row(weighted, coupling[norm, (i - 1) // 2], coupling[norm, i // 2])
            e, total = ring[(i - 1) % 3], 0.0
            for j in range(uint64(n + 1)):
                total += e[j] * weighted[j]
            gap[norm] += total


def reference_terms(v: Field, reference: Field) -> dict[str, Field]:
    """Return the terms that stand in for one reference solution, each for the H1 and the L2 norm.

    "coupling" is P^T G e on the grid of v, "gap" is |e|^2, and "size" is |v_ref|^2.
    """
    grid, fine = Grid.of(v, v.ndim), Grid.of(reference, reference.ndim)
    if halvings(fine.cells, grid.cells) and grid.dimension == 2:
        half = np.ascontiguousarray(fine.with_cells(fine.cells // 2).prolong(v), np.float64)
        weighted, gap = np.zeros((2, *half.shape)), np.zeros(2)
        _halved_terms(half, reference, np.empty((4, len(reference))), weighted, gap)
        coupling = grid.restrict(weighted)
    else:
        error = np.ascontiguousarray(fine.prolong(v) - reference, np.float64)
        gap = fine.squared_norms(error)
        coupling = np.stack([grid.restrict(fine.apply_gram(error, norm)) for norm in NORMS])
    return {"coupling": coupling, "gap": gap, "size": squared_norms(reference, fine.dimension)}


def squared_reference_errors(difference: Field, coupling: Field, gap: Field) -> Field:
    """Return |P u - v_ref|^2 for each sample and norm, from a batch of d and its stored terms."""
    dimension = difference.ndim - 1
    axes = "ijk"[:dimension]
    cross = np.einsum(f"s{axes},sn{axes}->sn", difference, coupling, dtype=np.float64)
    return np.asarray(np.maximum(squared_norms(difference, dimension) + 2 * cross + gap, 0))
