"""Nested grids and the transfers between them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bench_pde.errors import UsageError

Field = NDArray[Any]

COARSEST_CELLS = 5


def as_fields(values: ArrayLike, name: str) -> Field:
    """Check that `values` are real nodal fields (..., n+1, n+1), and return them in float64."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise UsageError(f"{name} is not a square array: {error}") from None
    if array.dtype.kind not in "fiu":
        raise UsageError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] < 2:
        raise UsageError(f"{name} must be square, (n+1, n+1) with n >= 1, not {array.shape}")
    return np.ascontiguousarray(array, dtype=np.float64)


def level_cells(cells: int) -> list[int]:
    """The cell counts of all levels, coarsest first: 40 -> [5, 10, 20, 40]."""
    levels = [cells]
    while levels[0] % 2 == 0 and levels[0] > COARSEST_CELLS:
        levels.insert(0, levels[0] // 2)
    return levels


def halvings(fine: int, coarse: int) -> int:
    """How often `fine` cells must be halved to give `coarse` cells."""
    count = max(0, (fine // max(coarse, 1)).bit_length() - 1)
    if coarse << count != fine:
        raise UsageError(f"{fine} cells are not {coarse} cells times a power of two")
    return count


def prolong(coarse: Field, times: int = 1) -> Field:
    """Interpolate P1 functions onto the next finer grid: (..., n+1, n+1) -> (..., 2n+1, 2n+1)."""
    from bench_pde.fem.compiled_transfers import prolong_into

    for _ in range(times):
        side, dtype = coarse.shape[-1], np.result_type(coarse, np.float32)
        fine = np.empty((*coarse.shape[:-2], 2 * side - 1, 2 * side - 1), dtype)
        if coarse.shape[-2] != side:
            raise UsageError(f"fields must be square, not {coarse.shape}")
        given = np.ascontiguousarray(coarse, dtype).reshape(-1, side, side)
        prolong_into(given, fine.reshape(-1, *fine.shape[-2:]))
        coarse = fine
    return coarse


def subsample(fine: Field, cells: int) -> Field:
    """The nodal values on a coarser level: (..., n+1, n+1) -> (..., cells+1, cells+1)."""
    step = 2 ** halvings(fine.shape[-1] - 1, cells)
    return fine[..., ::step, ::step]


def corrections(solutions: Sequence[Field]) -> list[Field]:
    """Turn solutions on successive levels into the coarsest one and each level's correction."""
    return [solutions[0], *(fine - prolong(coarse) for coarse, fine in pairwise(solutions))]


def decompose(u: Field) -> list[Field]:
    """Split (..., n+1, n+1) into the corrections of its nodal subsamples, coarsest first."""
    return corrections([subsample(u, cells) for cells in level_cells(u.shape[-1] - 1)])


def recompose(parts: Sequence[Field]) -> Field:
    """Sum level corrections on the finest of their grids: the inverse of `decompose`."""
    total = parts[0]
    for part in parts[1:]:
        total = prolong(total) + part
    return total
