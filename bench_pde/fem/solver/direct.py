"""Gaussian elimination for a batch of small squares, where an iteration would be mostly overhead.

The matrix is held as a network. A band holds the weights of the edges between unknowns, and each
unknown has a leak, which is the weight of its edges to the Dirichlet sides. Eliminating a node
only adds to these numbers, so no contrast cancels any digits. The samples are the last axis of
every array, so that they fill the lanes of the processor's vectors.
"""

from typing import Any

import numpy as np
from numba import uint64

from bench_pde.fem.boundary import Boundary
from bench_pde.fem.compiled import Array, kernel
from bench_pde.fem.grid import Field, Grid, as_fields, halvings
from bench_pde.fem.load import load_vector
from bench_pde.fem.operator import as_coefficient
from bench_pde.fem.square_edges import all_edges_of_batch, edge_buffer

# The work grows with the fourth power of the cells. Beyond this grid, multigrid is as fast.
MOST_CELLS = 24
# This many samples are solved together.
LANES = 32


@kernel
def _add_product(total: Array, first: Array, second: Array) -> None:
    for lane in range(uint64(len(total))):
        total[lane] += first[lane] * second[lane]


@kernel
def _eliminate(band: Array, leak: Array, load: Array, share: Array) -> None:
    """Solve the network's equations in place, so that `load` becomes the solution.

    `band[k, d]` is the weight of the edge between the nodes k and k + d. `share` is scratch memory.
    """
    nodes, width, lanes = len(band), band.shape[1], uint64(len(share))
    for k in range(nodes):
        edges, inverse, reach = band[k], band[k, 0], min(width, nodes - k)
        for lane in range(lanes):
            inverse[lane] = leak[k, lane]
        for d in range(1, reach):
            for lane in range(lanes):
                inverse[lane] += edges[d, lane]
        for lane in range(lanes):
            inverse[lane] = 1 / inverse[lane]
        for d in range(1, reach):
            for lane in range(lanes):
                share[lane] = edges[d, lane] * inverse[lane]
            _add_product(leak[k + d], share, leak[k])
            _add_product(load[k + d], share, load[k])
            for e in range(d + 1, reach):
                _add_product(band[k + d, e - d], share, edges[e])
    for k in range(nodes - 1, -1, -1):
        for d in range(1, min(width, nodes - k)):
            _add_product(load[k], band[k, d], load[k + d])
        for lane in range(lanes):
            load[k, lane] *= band[k, 0, lane]


def _solve_lanes(kappa: Field, sides: Boundary, source_load: Field) -> Field:
    """Return u at the unknowns for a batch of kappa, with the shape (rows, columns, batch).

    The equations are solved on the grid of `source_load`, which may be coarser than kappa's.
    """
    cells, lanes = len(source_load) - 1, len(kappa)
    right, down = np.empty((lanes, cells + 1, cells)), np.empty((lanes, cells, cells + 1))
    all_edges_of_batch(kappa, right, down, edge_buffer(kappa[0]))
    rows, columns = sides.unknowns(cells)
    right, down = right.transpose(1, 2, 0)[rows], down.transpose(1, 2, 0)[:, columns]
    load = source_load[rows, columns, None].repeat(lanes, 2)
    leak, width = np.zeros(load.shape), load.shape[1]
    band = np.zeros((*load.shape[:2], width + 1, lanes))
    band[:, :-1, 1] = right[:, columns.start : columns.stop - 1]
    band[:-1, :, width] += down[rows.start : rows.stop - 1]
    lines: tuple[Any, ...] = (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1])
    known = sides.values(cells)[..., None]
    known_lines = (known[0, columns], known[-1, columns], known[rows, 0], known[rows, -1])
    for side, (line, edges) in enumerate(zip(lines, (down, down, right, right), strict=True)):
        if sides.fixed[side]:
            leak[line] += edges[line]
            load[line] += known_lines[side] * edges[line]
    nodes = (-1, lanes)
    _eliminate(
        band.reshape(-1, width + 1, lanes),
        leak.reshape(nodes),
        load.reshape(nodes),
        np.empty(lanes),
    )
    return load


def solve_directly(kappa: Field, cells: int, source: float | Field, boundary: Boundary) -> Field:
    """Solve a batch on its level with `cells` cells, and return u on the grid of kappa."""
    grid = Grid.of(kappa)
    halvings(grid.cells, cells)
    load = load_vector(source, cells)
    u = boundary.impose(np.empty((len(kappa), cells + 1, cells + 1)))
    for batch in (slice(start, start + LANES) for start in range(0, len(u), LANES)):
        fields = as_fields(kappa[batch], "kappa")
        if not (fields.min() > 0 and fields.max() < np.inf):
            for field in fields:
                as_coefficient(field)  # This raises the error that names the bad value.
        if (unknowns := u[batch, *boundary.unknowns(cells)]).size:
            unknowns[:] = _solve_lanes(fields, boundary, load).transpose(2, 0, 1)
    return grid.prolong(u)
