"""Nodal fields, and the nested grids that they live on."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bench_pde.arguments import is_differentiated, whole
from bench_pde.errors import UsageError

Field = NDArray[Any]

COARSEST_CELLS = 5
# These words describe a field of each dimension in messages.
SHAPE_WORDS = {2: "square", 3: "cubic"}


@dataclass(frozen=True)
class Grid:
    """A regular grid on the unit square or on the unit cube.

    The last `dimension` axes of an array are those of a field, and any axes before them count
    fields. The methods import their compiled kernels on first use, since numba is slow to import.
    """

    cells: int
    """The number of cells along each side."""
    dimension: int = 2
    """The number of axes, which is 2 for the square and 3 for the cube."""

    @classmethod
    def of(cls, fields: Any, dimension: int = 2) -> Self:
        """Return the grid on which these fields of a known dimension live."""
        return cls(fields.shape[-1] - 1, int(dimension))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one field."""
        return (self.cells + 1,) * self.dimension

    @property
    def levels(self) -> list["Grid"]:
        """The nested grids that end with this one, coarsest first."""
        return [self.with_cells(cells) for cells in level_cells(self.cells)]

    def with_cells(self, cells: int) -> "Grid":
        """Return the grid of the same dimension that has this number of cells along each side."""
        return Grid(cells, self.dimension)

    def subsample(self, fine: Field) -> Field:
        """Return a view of the values that fields on a finer level have at this grid's nodes."""
        step = 2 ** halvings(fine.shape[-1] - 1, self.cells)
        nodes: tuple[Any, ...] = (..., *[slice(None, None, step)] * self.dimension)
        return np.asarray(fine[nodes])

    def prolong(self, coarse: Field, out: Field | None = None) -> Field:
        """Interpolate P1 fields from a coarser level onto this grid.

        The result is written into `out` if that is given. It must be contiguous, and of the fields'
        floating-point type.
        """
        times = halvings(self.cells, coarse.shape[-1] - 1)
        if out is not None and not times:
            out[...] = coarse
            return out
        for remaining in reversed(range(times)):
            coarse = _transfers().prolong_once(coarse, self.dimension, None if remaining else out)
        return coarse

    def restrict(self, fine: Field) -> Field:
        """Apply the transpose of `prolong` to fields on a finer level, which ends on this grid."""
        for _ in range(halvings(fine.shape[-1] - 1, self.cells)):
            fine = _transfers().restrict_once(fine, self.dimension)
        return fine

    def squared_norms(self, fields: Field) -> Field:
        """Return the squared H1 and L2 norms of float64 fields, along a last axis of length 2."""
        norms = np.empty((*fields.shape[: -self.dimension], 2))
        _gram(self.dimension).squared_norms(fields.reshape(-1, *self.shape), norms.reshape(-1, 2))
        return norms

    def apply_gram(self, fields: Field, norm: str) -> Field:
        """Multiply float64 fields by the Gram matrix of the norm "h1" or "l2"."""
        products, batch = np.empty(fields.shape), (-1, *self.shape)
        stiffness = 1.0 if norm == "h1" else 0.0
        _gram(self.dimension).apply_gram(fields.reshape(batch), stiffness, products.reshape(batch))
        return products


@functools.cache
def _transfers() -> Any:
    """Import the module that prolongs and restricts, and return it."""
    import bench_pde.fem.transfers as kernels

    return kernels


@functools.cache
def _gram(dimension: int) -> Any:
    """Import the module that computes inner products in this dimension, and return it."""
    if dimension == 2:
        import bench_pde.fem.square_gram as kernels
    else:
        import bench_pde.fem.stencil_gram as kernels  # type: ignore[no-redef]
    return kernels


def as_dimension(dimension: Any) -> int:
    """Return a caller's `dimension` as an int, or raise UsageError if it is neither 2 nor 3."""
    if type(dimension) is int and dimension in SHAPE_WORDS:
        return dimension
    return whole(dimension, "dimension", 2, 3)


def shape_text(dimension: int) -> str:
    """Return the shape of one field as messages write it, such as "(n+1, n+1)"."""
    return f"({', '.join(['n+1'] * int(dimension))})"


def nodal_array(values: ArrayLike, name: str, dimension: int = 2) -> Field:
    """Check that `values` have the shape of nodal fields, and return them as an array of numbers.

    The type of the numbers is kept. An error calls the values `name`.
    """
    dimension = as_dimension(dimension)
    if is_differentiated(values):
        raise UsageError(
            f"{name} is being differentiated, but this function computes in NumPy. Use a "
            "differentiable function from bench_pde.nn, such as solve_batch."
        )
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise UsageError(f"{name} is not a {SHAPE_WORDS[dimension]} array: {error}") from None
    if array.dtype.kind not in "fiubc":
        raise UsageError(f"{name} must hold real numbers, not {array.dtype}")
    shape = array.shape[-dimension:]
    if shape != shape[-1:] * dimension or not shape or shape[-1] < 2:
        raise UsageError(
            f"{name} must be {SHAPE_WORDS[dimension]}, {shape_text(dimension)} with n >= 1, not "
            f"{array.shape}"
        )
    return array


def as_fields(values: ArrayLike, name: str, dimension: int = 2) -> Field:
    """Check that `values` are real nodal fields, and return them as a contiguous float64 array."""
    array = nodal_array(values, name, dimension)
    if array.dtype.kind not in "fiu":
        raise UsageError(f"{name} must hold real numbers, not {array.dtype}")
    return np.ascontiguousarray(array, dtype=np.float64)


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
    """Return `level_cells(cells)`, starting at the finest level with at most `at_most` cells.

    For example, 160 and 50 give [40, 80, 160]. If no level is that coarse, all levels are returned.
    """
    levels = level_cells(cells)
    coarse_enough = [level for level in levels if level <= at_most]
    return levels[max(len(coarse_enough) - 1, 0) :]


def halvings(fine: int, coarse: int) -> int:
    """Return how often `fine` cells must be halved to give `coarse` cells, or raise UsageError."""
    count = max(0, (fine // max(coarse, 1)).bit_length() - 1)
    if coarse << count != fine:
        raise UsageError(f"{fine} cells are not {coarse} cells times a power of two")
    return count
