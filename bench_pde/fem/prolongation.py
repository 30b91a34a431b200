"""Prolongation and its transpose, and the level corrections that it defines."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numba import uint64
from numpy.typing import ArrayLike

from bench_pde.arguments import whole
from bench_pde.errors import UsageError
from bench_pde.fem.compiled import ONE, kernel
from bench_pde.fem.grid import Field, as_fields, level_cells, square_array, subsample


@kernel
def prolong_row(coarse: Field, i: int, row: Field) -> None:
    """Row i of the prolonged field."""
    above, below, n = coarse[i // 2], coarse[(i + 1) // 2], uint64(len(coarse) - 1)
    for j in range(n):
        row[j + j] = 0.5 * (above[j] + below[j])
        row[j + j + ONE] = 0.5 * (above[j] + below[j + ONE])
    row[n + n] = 0.5 * (above[n] + below[n])


@kernel
def prolong_into(fields: Field, out: Field) -> None:
    """(count, n+1, n+1) -> (count, 2n+1, 2n+1)."""
    for index in range(len(fields)):
        for i in range(out.shape[1]):
            prolong_row(fields[index], i, out[index, i])


@kernel
def restrict_row(row: Field, i: int, coarse: Field) -> None:
    """The transpose of `prolong_row`. Call it for i = 0, 1, ..., 2n: the first clears `coarse`."""
    above, below, n = coarse[i // 2], coarse[(i + 1) // 2], uint64(len(coarse) - 1)
    if i % 2 or i == 0:
        below[:] = 0
    for j in range(n):
        above[j] += 0.5 * (row[j + j] + row[j + j + ONE])
    above[n] += 0.5 * row[n + n]
    below[0] += 0.5 * row[0]
    for j in range(ONE, n + ONE):
        below[j] += 0.5 * (row[j + j - ONE] + row[j + j])


@kernel
def _restrict(fields: Field, out: Field) -> None:
    for index in range(len(fields)):
        for i in range(fields.shape[1]):
            restrict_row(fields[index, i], i, out[index])


def prolong(coarse: ArrayLike, times: int = 1) -> Field:
    """Interpolate P1 fields onto a finer grid.

    Each refinement turns the shape (..., n+1, n+1) into (..., 2n+1, 2n+1).

    Parameters
    ----------
    coarse
        The nodal values on the coarse grid.
    times
        The number of refinements.
    """
    coarse = square_array(coarse, "coarse")
    for _ in range(whole(times, "times", 0, 16)):
        side, dtype = coarse.shape[-1], np.result_type(coarse, np.float32)
        fine = np.empty((*coarse.shape[:-2], 2 * side - 1, 2 * side - 1), dtype)
        given = np.ascontiguousarray(coarse, dtype).reshape(-1, side, side)
        prolong_into(given, fine.reshape(-1, *fine.shape[-2:]))
        coarse = fine
    return coarse


def restrict(fine: ArrayLike, times: int = 1) -> Field:
    """Apply the transpose of `prolong`, in float64.

    Each coarsening turns the shape (..., 2n+1, 2n+1) into (..., n+1, n+1).

    Parameters
    ----------
    fine
        The nodal values on the fine grid.
    times
        The number of coarsenings.
    """
    fields = as_fields(fine, "fine")
    for _ in range(whole(times, "times", 0)):
        size = fields.shape[-1]
        if size % 2 == 0:
            raise UsageError(f"{size - 1} cells cannot be halved")
        nodes = size // 2 + 1
        coarse = np.empty((*fields.shape[:-2], nodes, nodes))
        _restrict(fields.reshape(-1, size, size), coarse.reshape(-1, nodes, nodes))
        fields = coarse
    return fields


def corrections(solutions: Sequence[Field]) -> list[Field]:
    """Turn solutions on successive levels into the coarsest one and each level's correction."""
    return [solutions[0], *(fine - prolong(coarse) for coarse, fine in pairwise(solutions))]


def decompose(u: ArrayLike) -> list[Field]:
    """Split fields into a list of level corrections, coarsest first.

    The first entry holds the values of u at the nodes of the coarsest level. Each later entry holds
    the values of u on its level, minus their interpolation from the level below.

    Parameters
    ----------
    u
        The nodal values of one or more fields, of shape (..., n+1, n+1).
    """
    u = square_array(u, "u")
    return corrections([subsample(u, cells) for cells in level_cells(u.shape[-1] - 1)])


def recompose(parts: Sequence[ArrayLike]) -> Field:
    """Sum level corrections on the finest of their grids. This is the inverse of `decompose`.

    Parameters
    ----------
    parts
        The corrections, with one array for each level, coarsest first.
    """
    fields = [square_array(part, "parts") for part in parts]
    if not fields or any(b.shape[-1] != 2 * a.shape[-1] - 1 for a, b in pairwise(fields)):
        raise UsageError("parts must be fields on successive levels, coarsest first")
    total = fields[0]
    for part in fields[1:]:
        total = prolong(total) + part
    return total
