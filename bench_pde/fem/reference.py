"""What scoring needs of a reference solution, reduced to the grid that models predict on.

With P the prolongation, G a norm's matrix on the reference grid, e = P v - v_ref, d = u - v:

    |P u - v_ref|^2 = |d|^2 + 2 d . (P^T G e) + |e|^2
"""

import threading

import numpy as np

from bench_pde.fem.grid import Field, halvings
from bench_pde.fem.norms import NORMS, apply_gram_into, squared_norms
from bench_pde.fem.prolongation import prolong, prolong_into, restrict

_kept = threading.local()


def _scratch(shape: tuple[int, ...]) -> Field:
    """Two fields that each thread keeps: fresh memory would cost more than the work done in it."""
    if getattr(_kept, "shape", None) != shape:
        _kept.shape, _kept.fields = shape, np.empty((2, 1, *shape))
    return np.asarray(_kept.fields)


def reference_terms(v: Field, reference: Field) -> dict[str, Field]:
    """Per norm: `coupling` P^T G e (2, n+1, n+1), `gap` |e|^2 (2,) and `size` |v_ref|^2 (2,)."""
    times = halvings(len(reference) - 1, len(v) - 1)
    gap, weighted = _scratch(reference.shape)
    if times:
        prolong_into(np.ascontiguousarray(prolong(v, times - 1)[None], np.float64), gap)
    else:
        gap[0] = v
    gap -= reference
    coupling = np.empty((len(NORMS), *v.shape), np.float32)
    for index, norm in enumerate(NORMS):
        apply_gram_into(gap, float(norm == "h1"), weighted)
        coupling[index] = restrict(weighted[0], times)
    return {"coupling": coupling, "gap": squared_norms(gap[0]), "size": squared_norms(reference)}


def squared_reference_errors(difference: Field, coupling: Field, gap: Field) -> Field:
    """|P u - v_ref|^2 per norm, from d (samples, n+1, n+1) and the stored terms: (samples, 2)."""
    cross = np.einsum("sij,snij->sn", difference, coupling, dtype=np.float64)
    return np.asarray(np.maximum(squared_norms(difference) + 2 * cross + gap, 0))
