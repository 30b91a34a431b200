"""Nodal fields, and the nested grids that they live on."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bench_pde.arguments import is_differentiated, whole
from bench_pde.errors import UsageError

Field = NDArray[Any]

COARSEST_CELLS = 5


def square_array(values: ArrayLike, name: str) -> Field:
    """Check that `values` are nodal fields (..., n+1, n+1), and keep their type of number."""
    if is_differentiated(values):
        raise UsageError(
            f"{name} is being differentiated, but this function computes in NumPy. Use a "
            "differentiable function from bench_pde.nn, such as solve_batch."
        )
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise UsageError(f"{name} is not a square array: {error}") from None
    if array.dtype.kind not in "fiubc":
        raise UsageError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] < 2:
        raise UsageError(f"{name} must be square, (n+1, n+1) with n >= 1, not {array.shape}")
    return array


def as_fields(values: ArrayLike, name: str) -> Field:
    """Check that `values` are real nodal fields (..., n+1, n+1), and return them in float64."""
    if (array := square_array(values, name)).dtype.kind not in "fiu":
        raise UsageError(f"{name} must hold real numbers, not {array.dtype}")
    return np.ascontiguousarray(array, dtype=np.float64)


def one_tensor(values: Any, name: str) -> Any:
    """Check that `values` are one nodal field, and return them as a torch tensor."""
    field = sys.modules["torch"].as_tensor(values)
    if field.ndim != 2 or field.shape[0] != field.shape[1]:
        raise UsageError(f"{name} must have shape (n+1, n+1), not {tuple(field.shape)}")
    return field


def offset_of(values: Field) -> float:
    """Return the number nearest to zero in the range of the values: 0 if that range includes it.

    A tolerance that is relative to the values less their offset does not depend on a distant zero.
    """
    return float(np.clip(0, values.min(), values.max()))


def level_cells(cells: int) -> list[int]:
    """Return the number of cells along a side of each grid level, coarsest first.

    For example, `level_cells(40)` returns [5, 10, 20, 40].

    Parameters
    ----------
    cells
        The number of cells along each side of the finest level.
    """
    levels = [whole(cells, "cells")]
    while levels[0] % 2 == 0 and levels[0] > COARSEST_CELLS:
        levels.insert(0, levels[0] // 2)
    return levels


def levels_from(cells: int, at_most: int) -> list[int]:
    """Those from the finest level of `at_most` cells on, or all: 160, 50 -> [40, 80, 160]."""
    levels = level_cells(cells)
    return levels[max(sum(n <= at_most for n in levels) - 1, 0) :]


def halvings(fine: int, coarse: int) -> int:
    """How often `fine` cells must be halved to give `coarse` cells."""
    count = max(0, (fine // max(coarse, 1)).bit_length() - 1)
    if coarse << count != fine:
        raise UsageError(f"{fine} cells are not {coarse} cells times a power of two")
    return count


def subsample(fine: Field, cells: int) -> Field:
    """The nodal values on a coarser level: (..., n+1, n+1) -> (..., cells+1, cells+1)."""
    step = 2 ** halvings(fine.shape[-1] - 1, cells)
    return fine[..., ::step, ::step]
