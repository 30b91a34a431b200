"""The compiled weights of the edges of a cube's mesh.

An edge along an axis belongs to six tetrahedra, which lie in the four cells around the edge. Its
weight is the sum of the means of kappa on those tetrahedra, times h/6. The kernels leave out the
factor h, so that a weight is of the size of kappa.
"""

from typing import Any

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import ONE, Array, Unsigned, kernel


@kernel
def _weight(
    ends: Any, before: tuple[Any, ...], after: tuple[Any, ...], has: tuple[float, ...]
) -> Any:
    """Return the sum of kappa over the corners of all tetrahedra around one edge.

    `ends` is the sum of kappa at the edge's two ends. `before` holds kappa one step back from the
    first end, along one of the other two axes, along the other, and along both. `after` holds kappa
    one step on from the second end, in the same order. `has` is 1 where such a step stays inside
    the cube, and 0 elsewhere, for the steps back along the two axes and then the steps on.
    """
    total = has[0] * has[1] * (2 * (ends + before[2]) + before[0] + before[1])
    total += has[2] * has[3] * (2 * (ends + after[2]) + after[0] + after[1])
    total += has[0] * has[3] * (ends + before[0] + after[1])
    return total + has[1] * has[2] * (ends + before[1] + after[0])


@kernel
def edge_rows(kappa: Array, i: int, j: int, scale: float, rows: Array) -> None:
    """Write `scale` times the weights of the edges that start at the nodes (i, j, :) into `rows`.

    The edge from node k along axis a goes to `rows[a, k + 1]`. It is 0 if it would leave the cube.
    """
    n = len(kappa) - 1
    i_back, i_on, j_back, j_on = max(i - 1, 0), min(i + 1, n), max(j - 1, 0), min(j + 1, n)
    has_i_back, has_i_on = 1.0 * (i - i_back), 1.0 * (i_on - i)
    has_j_back, has_j_on = 1.0 * (j - j_back), 1.0 * (j_on - j)
    here, both_back, both_on = kappa[i, j], kappa[i_back, j_back], kappa[i_on, j_on]
    factor, last = scale / 24, uint64(n)
    # The edges along the first two axes differ only in which of those axes lies across the edge.
    for axis in range(2):
        end, back = (
            (kappa[i_on, j], kappa[i, j_back]) if axis == 0 else (kappa[i, j_on], kappa[i_back, j])
        )
        has_back, has_on = (has_j_back, has_j_on) if axis == 0 else (has_i_back, has_i_on)
        edge_factor, out = factor * (has_i_on if axis == 0 else has_j_on), rows[axis, 1:]
        lines, has = (here, end, back, both_on), (has_back, has_on)
        for k in range(ONE, last):
            out[k] = edge_factor * _across_rows(lines, has, k - ONE, k, k + ONE, 1.0, 1.0)
        first = uint64(0)
        out[first] = edge_factor * _across_rows(lines, has, first, first, ONE, 0.0, 1.0)
        out[last] = edge_factor * _across_rows(lines, has, last - ONE, last, last, 1.0, 0.0)
    plane_back, row_back, plane_on, row_on = (
        kappa[i_back, j],
        kappa[i, j_back],
        kappa[i_on, j],
        kappa[i, j_on],
    )
    out, has_step = rows[2, 1:], (has_i_back, has_j_back, has_i_on, has_j_on)
    for k in range(last):
        before = plane_back[k], row_back[k], both_back[k]
        after = plane_on[k + ONE], row_on[k + ONE], both_on[k + ONE]
        out[k] = factor * _weight(here[k] + here[k + ONE], before, after, has_step)
    out[last] = 0


@kernel
def _across_rows(
    lines: tuple[Array, ...],
    has: tuple[float, float],
    k_back: Unsigned,
    k: Unsigned,
    k_on: Unsigned,
    has_k_back: float,
    has_k_on: float,
) -> Any:
    """Return `_weight` for the edge that joins node k of one row to node k of a neighbouring row.

    `lines` holds kappa on the two rows, on the row one step back from the first, and on the row one
    step on from the second. `has` says whether those two further rows exist.
    """
    here, end, back, on = lines
    before, after = (back[k], here[k_back], back[k_back]), (on[k], end[k_on], on[k_on])
    return _weight(here[k] + end[k], before, after, (has[0], has_k_back, has[1], has_k_on))


@kernel
def _add_edges(kappa: Array, halvings: int, scale: float, rows: Array, weights: Array) -> None:
    """Add `scale` times the Galerkin operator of a coarser level to `weights` (3, n+1, n+1, n+1).

    Across a fine edge, a coarse P1 function changes by a fixed share of its change across one
    parallel coarse edge. So each fine edge adds to the weight of that one coarse edge.
    """
    last = (1 << halvings) - 1
    for i in range(len(kappa)):
        for j in range(len(kappa)):
            edge_rows(kappa, i, j, scale / 8**halvings, rows)
            # The further along its coarse edge a fine edge starts, the lower that coarse edge lies.
            shift_i, shift_j = last - (i & last), last - (j & last)
            along_i = weights[0, i >> halvings, (j + shift_i) >> halvings]
            along_j = weights[1, (i + shift_j) >> halvings, j >> halvings]
            for k in range(len(kappa)):
                along_i[uint64((k + shift_i) >> halvings)] += rows[0, uint64(k + 1)]
                along_j[uint64((k + shift_j) >> halvings)] += rows[1, uint64(k + 1)]
            for offset in range(last + 1):
                shift_k = last - offset
                along_k = weights[2, (i + shift_k) >> halvings, (j + shift_k) >> halvings]
                for k in range(len(along_k) - 1):
                    along_k[uint64(k)] += rows[2, uint64((k << halvings) + offset + 1)]


def edge_buffer(kappa: Array) -> Array:
    """Return an array of zeros that `edge_rows` can write into for this kappa."""
    return np.zeros((3, len(kappa) + 2))


def level_weights(kappa: Array, halvings: int, scale: float) -> Array:
    """Return `scale` times the edges of the level that has kappa's cells halved `halvings` times.

    Entry [a, i, j, k] of the result belongs to the edge from the node (i, j, k) along axis a.
    """
    nodes = ((len(kappa) - 1) >> halvings) + 1
    weights = np.zeros((3, nodes, nodes, nodes))
    _add_edges(kappa, halvings, scale, edge_buffer(kappa), weights)
    return weights
