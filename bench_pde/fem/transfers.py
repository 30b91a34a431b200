"""The compiled prolongation onto the next finer grid, and its transpose, in any dimension.

A fine node gets the mean of two coarse nodes. Their indices are its own, halved and rounded down
for the lower node, and halved and rounded up for the upper node. So each fine row, which runs along
the last axis, depends on only two coarse rows, and the kernels see a field as a list of rows.
"""

import functools

import numpy as np
from numba import uint64

from bench_pde.fem.compiled import ONE, Array, kernel

# Numba cannot compute in long double, so these types take the place of its real and complex form.
WITHOUT_LONG_DOUBLE = {"g": np.dtype(np.float64), "G": np.dtype(np.complex128)}


@functools.lru_cache(maxsize=32)
def _coarse_rows(nodes: int, dimension: int) -> Array:
    """Return the numbers of the lower and the upper coarse row for each fine row: (2, fine rows).

    The coarse grid has `nodes` nodes along each side.
    """
    fine = np.indices((2 * nodes - 1,) * (dimension - 1)).reshape(dimension - 1, -1)
    shape = (nodes,) * (dimension - 1)
    return np.array([np.ravel_multi_index(tuple((fine + up) // 2), shape) for up in (0, 1)])


@kernel
def prolong_row(lower: Array, upper: Array, row: Array) -> None:
    """Write one fine row, as it is interpolated from its lower and its upper coarse row."""
    n = uint64(len(lower) - 1)
    for j in range(n):
        row[j + j] = 0.5 * (lower[j] + upper[j])
        row[j + j + ONE] = 0.5 * (lower[j] + upper[j + ONE])
    row[n + n] = 0.5 * (lower[n] + upper[n])


@kernel
def restrict_row(row: Array, lower: Array, upper: Array) -> None:
    """Add one fine row to its two coarse rows, which is the transpose of `prolong_row`."""
    n = uint64(len(lower) - 1)
    for j in range(n):
        lower[j] += 0.5 * (row[j + j] + row[j + j + ONE])
    lower[n] += 0.5 * row[n + n]
    upper[0] += 0.5 * row[0]
    for j in range(ONE, n + ONE):
        upper[j] += 0.5 * (row[j + j - ONE] + row[j + j])


@kernel
def _prolong(coarse: Array, coarse_rows: Array, fine: Array) -> None:
    for index in range(len(coarse)):
        for i in range(fine.shape[1]):
            lower, upper = coarse_rows[0, i], coarse_rows[1, i]
            prolong_row(coarse[index, lower], coarse[index, upper], fine[index, i])


@kernel
def _restrict(fine: Array, coarse_rows: Array, coarse: Array) -> None:
    for index in range(len(fine)):
        # Each coarse row is first reached as an upper row, and the rows are reached in order.
        last_cleared = -1
        for i in range(fine.shape[1]):
            lower, upper = coarse_rows[0, i], coarse_rows[1, i]
            if upper > last_cleared:
                coarse[index, upper], last_cleared = 0, upper
            restrict_row(fine[index, i], coarse[index, lower], coarse[index, upper])


def _as_rows(fields: Array, dimension: int) -> Array:
    """Return contiguous fields as a view of the shape (fields, rows, nodes in a row)."""
    nodes = fields.shape[-1]
    return fields.reshape(-1, nodes ** (dimension - 1), nodes)


def prolong_once(coarse: Array, dimension: int, out: Array | None = None) -> Array:
    """Return fields interpolated onto the grid with twice the cells, in `out` if that is given."""
    nodes, dtype = coarse.shape[-1], np.result_type(coarse, np.float32)
    dtype = WITHOUT_LONG_DOUBLE.get(dtype.char, dtype)
    if out is None:
        out = np.empty(coarse.shape[:-dimension] + (2 * nodes - 1,) * dimension, dtype)
    rows = _as_rows(np.ascontiguousarray(coarse, dtype), dimension)
    _prolong(rows, _coarse_rows(nodes, dimension), _as_rows(out, dimension))
    return out


def restrict_once(fine: Array, dimension: int) -> Array:
    """Apply the transpose of `prolong_once` to contiguous fields, and return it in float64."""
    nodes = fine.shape[-1] // 2 + 1
    coarse = np.empty(fine.shape[:-dimension] + (nodes,) * dimension)
    _restrict(
        _as_rows(fine, dimension), _coarse_rows(nodes, dimension), _as_rows(coarse, dimension)
    )
    return coarse
