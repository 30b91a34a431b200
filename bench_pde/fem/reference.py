"""What scoring needs of a reference solution, reduced to the grid that models predict on.

With P the prolongation, G a norm's matrix on the reference grid, e = P v - v_ref, d = u - v:

    |P u - v_ref|^2 = |d|^2 + 2 d . (P^T G e) + |e|^2
"""

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import kernel
from bench_pde.fem.grid import Field, halvings
from bench_pde.fem.norms import NORMS, apply_gram, gram_row, squared_norms
from bench_pde.fem.prolongation import prolong, prolong_row, restrict, restrict_row


@kernel
def _halved_terms(half: Field, reference: Field, rows: Field, coupling: Field, gap: Field) -> None:
    """For v on the level below the reference. Of e, it holds only a ring of three rows."""
    ring, weighted, n = rows[:3], rows[3], len(reference) - 1
    for i in range(n + 2):
        if i <= n:
            e, exact = ring[i % 3], reference[i]
            prolong_row(half, i, e)
            for j in range(uint64(n + 1)):
                e[j] -= exact[j]
        for norm in range(2 if i else 0):
            gram_row(ring, i - 1, 1.0 - norm, weighted)
            restrict_row(weighted, i - 1, coupling[norm])
            e, total = ring[(i - 1) % 3], 0.0
            for j in range(uint64(n + 1)):
                total += e[j] * weighted[j]
            gap[norm] += total


def reference_terms(v: Field, reference: Field) -> dict[str, Field]:
    """Per norm: `coupling` P^T G e (2, n+1, n+1), `gap` |e|^2 (2,) and `size` |v_ref|^2 (2,)."""
    if times := halvings(len(reference) - 1, len(v) - 1):
        half, gap = np.ascontiguousarray(prolong(v, times - 1), np.float64), np.zeros(2)
        halved = np.empty((2, *half.shape))
        _halved_terms(half, reference, np.empty((4, len(reference))), halved, gap)
        coupling = restrict(halved, times - 1)
    else:
        gap = squared_norms(v - reference)
        coupling = np.stack([apply_gram(v - reference, norm) for norm in NORMS])
    return {"coupling": coupling, "gap": gap, "size": squared_norms(reference)}


def squared_reference_errors(difference: Field, coupling: Field, gap: Field) -> Field:
    """|P u - v_ref|^2 per norm, from d (samples, n+1, n+1) and the stored terms: (samples, 2)."""
    cross = np.einsum("sij,snij->sn", difference, coupling, dtype=np.float64)
    return np.asarray(np.maximum(squared_norms(difference) + 2 * cross + gap, 0))
