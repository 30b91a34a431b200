"""The default solver: conjugate gradients, preconditioned by a multigrid cycle."""

import math
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import finite, positive, whole
from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.fem.grid import Field, as_fields, halvings, subsample
from bench_pde.fem.norms import apply_gram
from bench_pde.fem.operator import as_coefficient, edge_weights
from bench_pde.fem.prolongation import restrict
from bench_pde.solver import conjugate_gradients as cg
from bench_pde.solver import hierarchy, lattices
from bench_pde.solver.algebraic import solve_algebraically

# Iterations, before a field goes to algebraic multigrid, and then there.
PATIENCE = 150
# Beyond this ratio of kappa's extremes, float32 cannot resolve the weakest edges.
FLOAT32_CONTRAST = 3e5
EPSILON = float(np.finfo(float).eps)
FLOAT32_EPSILON = 2.0**-24
# A step runs in the cycle's precision once its rounding is at most this share of the tolerance.
ROUNDING_SHARE = 0.5
KEPT_WORKSPACES = 4
# Below the coarsest level of any grid.
NO_LEVEL = 32


@dataclass(frozen=True)
class Solution:
    """A solution (n+1, n+1), the iterations that it took, and its relative residual."""

    u: Field
    iterations: int
    residual: float


@dataclass(frozen=True)
class _Cycle:
    """What is fastest for fields up to a contrast."""

    contrast: float
    finest_steps: int
    """Half sweeps, before and after the coarse correction."""
    second_steps: int
    """Quarter sweeps on the next level. All others take eight."""
    repeated_from: int
    """This level and all coarser ones are cycled twice. The finest is level 0."""


CYCLES = (_Cycle(3, 4, 8, 4), _Cycle(2e3, 3, 6, 5), _Cycle(math.inf, 4, 8, 3))


def _levels(first: int, stop: int = NO_LEVEL) -> int:
    """The levels first <= l < stop as the kernels take them: one bit each."""
    return (1 << stop) - (1 << first)


def _aligned_zeros(length: int, dtype: type) -> Field:
    memory: Field = np.zeros(length + 16, dtype)
    return memory[-memory.ctypes.data % 64 // memory.itemsize :][:length]


class _Workspace:
    """The arrays of one grid size. Fresh memory costs as much as several iterations."""

    def __init__(self, cells: int, dtype: type) -> None:
        self.levels = lattices.plan_levels(cells)
        _, _, start, stride, *_ = self.finest = self.levels[0]
        self.work = _aligned_zeros(self.levels[-1, lattices.START], dtype)
        self.exact = _aligned_zeros(start + 4 * cg.EXACT_QUANTITIES * stride, np.float64)
        self.scratch = _aligned_zeros(
            8 * (2 * hierarchy.ROW + lattices.BLOCK_NODES), dtype
        ).reshape(8, -1)


class _Workspaces(threading.local):
    """Each thread keeps the workspaces of the sizes that it solved last."""

    def __init__(self) -> None:
        self._recent: dict[tuple[int, type], _Workspace] = {}

    def take(self, cells: int, dtype: type) -> _Workspace:
        return self._recent.pop((cells, dtype), None) or _Workspace(cells, dtype)

    def give_back(self, space: _Workspace) -> None:
        """Only after a success: else it may hold NaN where the kernels count on zeros."""
        self._recent[int(space.finest[lattices.CELLS]), space.work.dtype.type] = space
        if len(self._recent) > KEPT_WORKSPACES:
            del self._recent[next(iter(self._recent))]


_workspaces = _Workspaces()


def _load(source: ArrayLike, kappa: Field, times: int) -> Field:
    """The load vector on the grid that is solved, or one row that stands for all."""
    cells = (len(kappa) - 1) >> times
    if not isinstance(source, list | tuple) and np.ndim(source) == 0:
        return np.full((1, cells + 1), finite(source, "source") / cells**2)
    if not np.isfinite(field := as_fields(source, "source")).all():
        raise UsageError("source must be finite")
    if field.shape != kappa.shape:
        raise UsageError(f"source has shape {field.shape}, but kappa has {kappa.shape}")
    return np.pad(restrict(apply_gram(field, "l2"), times)[1:-1, 1:-1], 1)


def _guess(space: _Workspace, start: ArrayLike, scale: float, row: Field) -> int:
    """Put a guess on its own level, or else on the second finest. Returns that level."""
    field, cells = as_fields(start, "start"), int(space.finest[lattices.CELLS])
    if field.ndim != 2 or not np.isfinite(field).all():
        raise UsageError("start must be one finite field")
    number = max(halvings(cells, len(field) - 1), 1)
    if cells % 2 or number >= len(space.levels) - 1:
        return NO_LEVEL
    values = np.ascontiguousarray(subsample(field, cells >> number))
    cg.put_field(space.work, space.levels[number], lattices.VALUE, values, scale, row)
    return number


def _iterate(
    space: _Workspace,
    cycle: _Cycle,
    guessed: int,
    heaviest: float,
    size: float,
    tolerance: float,
    limit: int,
) -> list[float]:
    """The residual's norms relative to `size`, the first of them before any iteration.

    `heaviest` bounds the weight of an edge. The level `guessed` holds a guess.

    Each direction is made conjugate to the last explicitly, which tolerates the cycle's rounding.
    The cycle sees the residual scaled to order 1, which keeps float32 in range.
    """
    space.levels[1, lattices.STEPS] = cycle.second_steps
    arrays = (space.work, space.levels, space.scratch)
    step = partial(cg.step_and_descend, space.exact, *arrays)
    # The first cycle is full multigrid: it repeats every level, down to one that holds a guess.
    first_cycle = _levels(1, guessed), _levels(guessed, guessed + 1)
    later_cycles = _levels(cycle.repeated_from), 0
    norms = [1.0]
    has_begun, is_rounded, scale, previous = False, False, 1.0, math.inf
    while len(norms) <= limit and (len(norms) == 1 or norms[-1] > tolerance) and norms[-1] > 0:
        if _reached([max(norms), 0]) > max(tolerance, 1e-10):
            break
        if not has_begun:
            cg.descend(*arrays, cycle.finest_steps)
        levels = later_cycles if len(norms) > 1 else first_cycle
        product, energy, overlap = cg.finish_cycle(*arrays, cycle.finest_steps, *levels)
        # With very few unknowns, the cycle may give the last direction again.
        beta = -overlap / previous if overlap * overlap < 0.9999 * energy * previous else 0.0
        if not (previous := energy + beta * overlap) > 0:
            return [*norms, math.inf]
        alpha = product / scale / previous
        # The step's rounding is in proportion to its flows along edges, which its energy bounds.
        rounding = FLOAT32_EPSILON * abs(alpha) * math.sqrt(previous * heaviest) / size
        is_rounded = is_rounded or rounding < ROUNDING_SHARE * tolerance
        rescale, scale = is_rounded / norms[-1] / scale, 1 / norms[-1]
        # The next cycle begins in the same pass, unless this step looks like the last.
        has_begun = (
            len(norms) < limit
            and norms[-1] * (norms[-1] / norms[-2] if len(norms) > 2 else 0.1) > tolerance
        )
        norms.append(step(cycle.finest_steps * has_begun, alpha, beta, scale, rescale) / size)
    return norms


def _reached(norms: list[float]) -> float:
    """The final residual, unless one on the way was so large that its rounding outweighs it."""
    if not math.isfinite(sum(norms)):
        return math.inf
    return max(norms[-1], EPSILON * max(norms) / 100) if max(norms) > 1e6 else norms[-1]


def solve_with_report(
    kappa: ArrayLike,
    tolerance: float = 1e-10,
    *,
    source: ArrayLike = 1.0,
    cells: int | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | None = None,
    stop_after: int | None = None,
) -> Solution:
    """`solve`, with the iteration count and the final residual.

    With `stop_after`, so many iterations are enough, whatever they have reached.
    """
    field, low, high = as_coefficient(kappa)
    tolerance = positive(tolerance, "tolerance")
    n = len(field) - 1 if cells is None else whole(cells, "cells")
    limit = PATIENCE if max_iterations is None else whole(max_iterations, "max_iterations", 0)
    times = halvings(len(field) - 1, n)
    load = _load(source, field, times)
    if n < 2 or not load.any():
        return Solution(np.zeros((n + 1, n + 1)), 0, 0.0)

    # Both sides are scaled to order 1, so that any units fit float32.
    kappa_unit, load_unit = math.sqrt(low) * math.sqrt(high), float(np.abs(load).max())
    space = _workspaces.take(n, np.float32 if high <= FLOAT32_CONTRAST * low else np.float64)
    rows = np.empty((5, len(field)))
    hierarchy.assemble(field, 1 / kappa_unit, space.finest, space.exact, space.work, rows)
    hierarchy.set_up(space.work, space.levels, space.scratch.ravel())
    cg.put_field(space.exact, space.finest, cg.RESIDUAL, load, 1 / load_unit, rows[0])
    cg.put_field(space.work, space.finest, lattices.LOAD, load, 1 / load_unit, rows[0])
    guessed = NO_LEVEL if start is None else _guess(space, start, kappa_unit / load_unit, rows[0])
    size = n - 1.0 if len(load) == 1 else float(np.linalg.norm(load / load_unit))
    cycle = next(one for one in CYCLES if high / low <= one.contrast)
    norms = _iterate(space, cycle, guessed, high / kappa_unit, size, tolerance, stop_after or limit)
    iterations, residual = len(norms) - 1, _reached(norms)
    if residual <= tolerance or (stop_after and residual < math.inf):
        u = np.empty((n + 1, n + 1))
        cg.take_solution(space.exact, space.finest, load_unit / kappa_unit, u)
        _workspaces.give_back(space)
        return Solution(u, iterations, residual)

    if max_iterations is None and high * EPSILON < low:
        del space
        edges = edge_weights(field / kappa_unit, n)
        interior = (load[1:-1] if len(load) > 1 else load)[:, 1:-1] / load_unit
        with suppress(ValueError):  # Rounding has made its coarsest matrix singular.
            u, more, norms = solve_algebraically(*edges, interior, tolerance, PATIENCE)
            iterations, residual = iterations + more, _reached(norms)
            if residual <= tolerance:
                return Solution(u * (load_unit / kappa_unit), iterations, residual)
    raise ConvergenceError(
        f"the solve did not converge: it reached {residual:.1e} after {iterations} iterations, "
        f"not the tolerance {tolerance:.1e} (kappa ranges from {low:.1e} to {high:.1e})"
    )


def solve(
    kappa: ArrayLike,
    tolerance: float = 1e-10,
    *,
    source: ArrayLike = 1.0,
    cells: int | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | None = None,
) -> Field:
    """Solve -div(kappa grad u) = source with u = 0 on the boundary: (n+1, n+1) -> (n+1, n+1).

    `tolerance` bounds the residual's Euclidean norm, relative to the load's. `source` is a number
    or a nodal field. With `cells`, the result is the Galerkin solution on that coarser level.
    `start` is a first guess, best on a coarser level.

    A field that defeats the cycle goes to algebraic multigrid, unless `max_iterations` is given.
    Raises ConvergenceError if the tolerance is not reached.
    """
    options = {"source": source, "cells": cells, "max_iterations": max_iterations, "start": start}
    return solve_with_report(kappa, tolerance, **options).u  # type: ignore[arg-type]
