"""A source, and the load that it puts on the nodes."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import finite
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field, Grid, as_fields
from bench_pde.fem.mesh import POSITIONS, simplices_at

SourceTerm = ArrayLike | Callable[[int], ArrayLike]


class Load(NamedTuple):
    """A load vector that takes the place of a source, for forces that are no function of x."""

    nodal: Field


def as_term(term: Any, cells: int, name: str = "source", dimension: int = 2) -> float | Field:
    """Check a source or an obstacle, and return it as a number or as nodal values on one grid.

    `term` may be a function of `cells` that returns either. An obstacle may be minus infinity,
    which means that there is none.
    """
    term = term(cells) if callable(term) else term
    if not isinstance(term, list | tuple) and np.ndim(term) == 0:
        return -np.inf if name == "obstacle" and term == -np.inf else finite(term, name)
    if getattr(term, "dtype", None) == np.bool:
        term = term.astype(float)
    field, shape = as_fields(term, name, dimension), Grid(cells, dimension).shape
    if field.shape != shape:
        raise UsageError(f"{name} has shape {field.shape}, but kappa has {shape}")
    if name == "obstacle":
        if not field.max() < np.inf:
            raise UsageError("obstacle must be finite, or minus infinity where there is none")
    elif not np.isfinite(field).all():
        raise UsageError(f"{name} must be finite")
    return field


@functools.cache
def _boundary_divisors(dimension: int) -> list[tuple[tuple[Any, ...], float]]:
    """Return the index of each part of the boundary, and how much less volume its nodes have.

    The divisor is the number of simplices at an inner node, divided by the number at these nodes.
    """
    divisors = []
    for position in itertools.product(range(3), repeat=dimension):
        divisor = math.factorial(dimension + 1) / len([*simplices_at(position)])
        if divisor > 1:
            divisors.append((tuple(POSITIONS[place] for place in position), divisor))
    return divisors


def node_volumes(grid: Grid) -> Field:
    """Return the integral of each node's basis function, which on a square is an area."""
    inner = 1 / grid.cells**grid.dimension
    volumes = np.full(grid.shape, inner)
    for index, divisor in _boundary_divisors(grid.dimension):
        volumes[index] = inner / divisor
    return volumes


def load_vector(source: float | Field | Load, cells: int, dimension: int = 2) -> Field:
    """Return the integral of the source against each basis function of the grid with `cells` cells.

    That grid may be a coarser level than the grid of the source.
    """
    grid = Grid(cells, dimension)
    if isinstance(source, Load):
        return source.nodal.copy()
    if not isinstance(source, np.ndarray):
        return source * node_volumes(grid) if source else np.zeros(grid.shape)
    field = as_fields(source, "source", dimension)
    return grid.restrict(Grid.of(field, dimension).apply_gram(field, "l2"))
