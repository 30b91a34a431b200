"""What scoring needs of a reference solution, reduced to the grid that models predict on.

With P the prolongation, G a norm's matrix on the reference grid, e = P v - v_ref, d = u - v:

    |P u - v_ref|^2 = |d|^2 + 2 d . (P^T G e) + |e|^2
"""

import numpy as np

from bench_pde.fem.compiled_transfers import restrict
from bench_pde.fem.grid import Field, halvings, prolong
from bench_pde.fem.norms import NORMS, apply_gram, squared_norms


def reference_terms(v: Field, reference: Field) -> dict[str, Field]:
    """Per norm: `coupling` P^T G e (2, n+1, n+1), `gap` |e|^2 (2,) and `size` |v_ref|^2 (2,)."""
    times = halvings(len(reference) - 1, len(v) - 1)
    gap = prolong(v, times)
    gap = np.subtract(gap, reference, out=gap if times else None)
    coupling = [restrict(apply_gram(gap, norm), times) for norm in NORMS]
    return {
        "coupling": np.array(coupling, dtype=np.float32),
        "gap": squared_norms(gap),
        "size": squared_norms(reference),
    }


def squared_reference_errors(difference: Field, coupling: Field, gap: Field) -> Field:
    """|P u - v_ref|^2 per norm, from d (samples, n+1, n+1) and the stored terms: (samples, 2)."""
    cross = np.einsum("sij,snij->sn", difference, coupling, dtype=np.float64)
    return np.asarray(np.maximum(squared_norms(difference) + 2 * cross + gap, 0))
