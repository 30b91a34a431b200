"""A source, and the load that it puts on the nodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import finite
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field, as_fields, halvings

SourceTerm = ArrayLike | Callable[[int], ArrayLike]


class Load(NamedTuple):
    """In place of a source that is no function, such as forces at points."""

    nodal: Field


def as_term(given: Any, cells: int, name: str = "source") -> float | Field:
    """Return a number, or nodal values on this grid, which a function of `cells` may give.

    An obstacle may be minus infinity, which means that there is none.
    """
    given = given(cells) if callable(given) else given
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        return -np.inf if name == "obstacle" and given == -np.inf else finite(given, name)
    field = as_fields(given * 1.0 if getattr(given, "dtype", None) == np.bool else given, name)
    if field.shape != (cells + 1, cells + 1):
        raise UsageError(f"{name} has shape {field.shape}, but kappa has {(cells + 1, cells + 1)}")
    if name == "obstacle":
        if not field.max() < np.inf:
            raise UsageError("obstacle must be finite, or minus infinity where there is none")
    elif not np.isfinite(field).all():
        raise UsageError(f"{name} must be finite")
    return field


def node_areas(cells: int) -> Field:
    """The integral of each node's basis function. The mesh's diagonals meet two of the corners."""
    areas = np.full((cells + 1, cells + 1), 1 / cells**2)
    areas[[0, -1], 1:-1] /= 2
    areas[1:-1, [0, -1]] /= 2
    areas[[0, -1, 0, -1], [0, -1, -1, 0]] /= (3, 3, 6, 6)
    return areas


def load_vector(source: float | Field | Load, cells: int) -> Field:
    """At all nodes of `cells`, which may be a coarser level than the source's own."""
    if isinstance(source, Load):
        return source.nodal.copy()
    if not isinstance(source, np.ndarray):
        return source * node_areas(cells) if source else np.zeros((cells + 1, cells + 1))
    from bench_pde.fem.norms import apply_gram
    from bench_pde.fem.prolongation import restrict

    return restrict(apply_gram(source, "l2"), halvings(len(source) - 1, cells))
