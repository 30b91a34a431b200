"""Prolongation and its transpose, and the level corrections that prolongation defines."""

from collections.abc import Sequence
from itertools import pairwise

from numpy.typing import ArrayLike

from bench_pde.arguments import whole
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field, Grid, as_fields, nodal_array
from bench_pde.fem.omitted_dimension import dimension_to_read


def prolong(coarse: ArrayLike, times: int = 1, *, dimension: int | None = None) -> Field:
    """Interpolate P1 fields onto a finer grid.

    Each refinement turns the shape (..., n+1, n+1) into (..., 2n+1, 2n+1).

    Parameters
    ----------
    coarse
        The nodal values on the coarse grid.
    times
        The number of refinements.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each field is on the unit
        cube, and has a third axis of n+1 nodes. It must be given if the array may hold cubes.
    """
    dimension = dimension_to_read(dimension, coarse)
    fields = nodal_array(coarse, "coarse", dimension)
    cells = (fields.shape[-1] - 1) << whole(times, "times", 0, 16)
    return Grid(cells, dimension).prolong(fields)


def restrict(fine: ArrayLike, times: int = 1, *, dimension: int | None = None) -> Field:
    """Apply the transpose of `prolong`, in float64.

    Each coarsening turns the shape (..., 2n+1, 2n+1) into (..., n+1, n+1).

    Parameters
    ----------
    fine
        The nodal values on the fine grid.
    times
        The number of coarsenings.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each field is on the unit
        cube, and has a third axis of n+1 nodes. It must be given if the array may hold cubes.
    """
    dimension = dimension_to_read(dimension, fine)
    fields = as_fields(fine, "fine", dimension)
    cells = fields.shape[-1] - 1
    for _ in range(whole(times, "times", 0)):
        if cells % 2:
            raise UsageError(f"{cells} cells cannot be halved")
        cells //= 2
    return Grid(cells, dimension).restrict(fields)


def corrections(solutions: Sequence[Field], dimension: int = 2) -> list[Field]:
    """Turn solutions on successive levels into the coarsest one and each level's correction."""
    finer = (fine - prolong(coarse, dimension=dimension) for coarse, fine in pairwise(solutions))
    return [solutions[0], *finer]


def decompose(u: ArrayLike, *, dimension: int | None = None) -> list[Field]:
    """Split fields into a list of level corrections, coarsest first.

    The first entry holds the values of u at the nodes of the coarsest level. Each later entry holds
    the values of u on its level, minus their interpolation from the level below.

    Parameters
    ----------
    u
        The nodal values of one or more fields, of shape (..., n+1, n+1).
    dimension
        The number of axes of one field, which is 2 by default. With 3, each field is on the unit
        cube, and has a third axis of n+1 nodes. It must be given if the array may hold cubes.
    """
    dimension = dimension_to_read(dimension, u)
    fields = nodal_array(u, "u", dimension)
    levels = Grid.of(fields, dimension).levels
    return corrections([level.subsample(fields) for level in levels], dimension)


def recompose(parts: Sequence[ArrayLike], *, dimension: int | None = None) -> Field:
    """Sum level corrections on the finest of their grids. This is the inverse of `decompose`.

    Parameters
    ----------
    parts
        The corrections, with one array for each level, coarsest first.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each field is on the unit
        cube, and has a third axis of n+1 nodes. It must be given if the array may hold cubes.
    """
    parts = list(parts)
    dimension = dimension_to_read(dimension, parts[-1] if parts else None)
    fields = [nodal_array(part, "parts", dimension) for part in parts]
    if not fields or any(b.shape[-1] != 2 * a.shape[-1] - 1 for a, b in pairwise(fields)):
        raise UsageError("parts must be fields on successive levels, coarsest first")
    total = fields[0]
    for part in fields[1:]:
        total = prolong(total, dimension=dimension) + part
    return total
