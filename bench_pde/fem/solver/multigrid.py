"""The default solver: conjugate gradients, preconditioned by a multigrid cycle."""

import math
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import positive, whole
from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.fem.boundary import ZERO, Boundary, Conditions, as_boundary
from bench_pde.fem.grid import Field, as_fields, halvings, subsample
from bench_pde.fem.load import SourceTerm, as_source, load_vector
from bench_pde.fem.operator import as_coefficient, edge_rows, edge_weights
from bench_pde.fem.solver import conjugate_gradients as cg, hierarchy, lattices
from bench_pde.fem.solver.algebraic import solve_algebraically

# Iterations, before a field goes to algebraic multigrid, and then there.
PATIENCE = 150
# Beyond this ratio of kappa's extremes, float32 cannot resolve the weakest edges.
FLOAT32_CONTRAST = 3e5
EPSILON = float(np.finfo(float).eps)
FLOAT32_EPSILON = 2.0**-24
# A step runs in the cycle's precision once its rounding is at most this share of the tolerance.
ROUNDING_SHARE = 0.5
# A step is taken for the last up to this factor: a needless cycle costs more than a late one.
DOUBT = 1.5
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
    """For one grid and its fixed sides. Fresh memory costs as much as several iterations."""

    def __init__(self, cells: int, fixed: tuple[int, ...], dtype: type) -> None:
        self.key = cells, fixed, dtype
        self.shape = cells + 3 - sum(fixed[:2]), cells + 3 - sum(fixed[2:])
        self.levels = lattices.plan_levels(self.shape[0] - 1, self.shape[1] - 1)
        _, _, start, stride, *_ = self.finest = self.levels[0]
        self.work = _aligned_zeros(self.levels[-1, lattices.START], dtype)
        self.exact = _aligned_zeros(start + 4 * cg.EXACT_QUANTITIES * stride, np.float64)
        self.scratch = _aligned_zeros(
            8 * (2 * hierarchy.ROW + lattices.BLOCK_NODES), dtype
        ).reshape(8, -1)


class _Workspaces(threading.local):
    """Each thread keeps the workspaces of the sizes that it solved last."""

    def __init__(self) -> None:
        self._recent: dict[object, _Workspace] = {}

    def take(self, *key: Any) -> _Workspace:
        return self._recent.pop(key, None) or _Workspace(*key)

    def give_back(self, space: _Workspace) -> None:
        """Only after a success: else it may hold NaN where the kernels count on zeros."""
        self._recent[space.key] = space
        if len(self._recent) > KEPT_WORKSPACES:
            del self._recent[next(iter(self._recent))]


_workspaces = _Workspaces()


def _load(source: float | Field, boundary: Boundary, inward: Field) -> Field:
    """At the unknowns, within a rim of zeros. Or one row that stands for all.

    The values of the sides pull on their neighbours through the edges `inward`.
    """
    cells = inward.shape[1] - 1
    if boundary == ZERO and not isinstance(source, np.ndarray):
        return np.full((1, cells + 1), source / cells**2)
    load = load_vector(source, cells)
    neighbours = (load[1], load[-2], load[:, 1], load[:, -2])
    for line, weights, value in zip(neighbours, inward, boundary.sides, strict=True):
        line += weights * (value or 0)
    inner = load[boundary.unknowns(cells)]
    rimmed = np.zeros((len(inner) + 2, inner.shape[1] + 2))
    rimmed[1:-1, 1:-1] = inner
    return rimmed


def _on_all_nodes(rimmed: Field, boundary: Boundary, middle: float, cells: int) -> Field:
    """From the unknowns within their rim, less the `middle` of the sides' values."""
    if boundary == ZERO:
        return rimmed
    left, _, bottom, _ = boundary.fixed
    return boundary.impose(rimmed[1 - left :, 1 - bottom :][: cells + 1, : cells + 1] + middle)


def _guess(space: _Workspace, start: ArrayLike, middle: float, scale: float, row: Field) -> int:
    """Put a guess on its own level, or else on the second finest. Returns that level."""
    field, (cells, fixed, _) = as_fields(start, "start"), space.key
    if field.ndim != 2 or not np.isfinite(field).all():
        raise UsageError("start must be one finite field")
    number = max(halvings(cells, len(field) - 1), 1)
    # Beside a side without flux, the nodes of our coarse levels are not those of the guess.
    if cells % 2 or not all(fixed) or number >= len(space.levels) - 1:
        return NO_LEVEL
    values = subsample(field, cells >> number) - middle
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
        expected = norms[-1] * (norms[-1] / norms[-2] if len(norms) > 2 else 0.1)
        has_begun = len(norms) < limit and expected > DOUBT * tolerance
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
    source: SourceTerm = 1.0,
    boundary: Conditions = None,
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
    halvings(len(field) - 1, n)
    source, sides = as_source(source, len(field) - 1), as_boundary(boundary)
    if n < max(sum(sides.fixed[:2]), sum(sides.fixed[2:])):
        return Solution(sides.values(n), 0, 0.0)

    # Both sides are scaled to order 1, so that any units fit float32.
    kappa_unit, (middle, centred) = math.sqrt(low) * math.sqrt(high), sides.centred()
    tolerance *= sides.tightening(high / low)
    precision = np.float32 if high <= FLOAT32_CONTRAST * low else np.float64
    space, rows, inward = (
        _workspaces.take(n, sides.fixed, precision),
        edge_rows(field),
        np.empty((4, n + 1)),
    )
    arrays = (space.finest, space.exact, space.work, rows, inward)
    hierarchy.assemble(field, 1 / kappa_unit, sides.fixed, *arrays)
    load = _load(source, centred, kappa_unit * inward)
    if not (load_unit := float(max(load.max(), -load.min()))):
        return Solution(_on_all_nodes(np.zeros(space.shape), sides, middle, n), 0, 0.0)
    hierarchy.set_up(space.work, space.levels, space.scratch.ravel())
    cg.put_field(space.exact, space.finest, cg.RESIDUAL, load, 1 / load_unit, rows[0])
    cg.put_field(space.work, space.finest, lattices.LOAD, load, 1 / load_unit, rows[0])
    guessed = NO_LEVEL
    if start is not None:
        guessed = _guess(space, start, middle, kappa_unit / load_unit, rows[0])
    size = n - 1.0 if len(load) == 1 else float(np.linalg.norm(load / load_unit))
    cycle = next(one for one in CYCLES if high / low <= one.contrast)
    norms = _iterate(space, cycle, guessed, high / kappa_unit, size, tolerance, stop_after or limit)
    iterations, residual = len(norms) - 1, _reached(norms)
    if residual <= tolerance or (stop_after and residual < math.inf):
        u = np.empty(space.shape)
        cg.take_solution(space.exact, space.finest, load_unit / kappa_unit, u)
        _workspaces.give_back(space)
        return Solution(_on_all_nodes(u, sides, middle, n), iterations, residual)

    if max_iterations is None and high * EPSILON < low:
        del space
        edges = edge_weights(field / kappa_unit, n)
        interior = (load[1:-1] if len(load) > 1 else load)[:, 1:-1] / load_unit
        with suppress(ValueError):  # Rounding has made its coarsest matrix singular.
            u, more, norms = solve_algebraically(*edges, sides, interior, tolerance, PATIENCE)
            iterations, residual = iterations + more, _reached(norms)
            if residual <= tolerance:
                u = np.pad(u * (load_unit / kappa_unit), 1)
                return Solution(_on_all_nodes(u, sides, middle, n), iterations, residual)
    raise ConvergenceError(
        f"the solve did not converge: it reached {residual:.1e} after {iterations} iterations, "
        f"not the tolerance {tolerance:.1e} (kappa ranges from {low:.1e} to {high:.1e})"
    )


def solve(
    kappa: ArrayLike,
    tolerance: float = 1e-10,
    *,
    source: SourceTerm = 1.0,
    boundary: Conditions = None,
    cells: int | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | None = None,
) -> Field:
    """Solve -div(kappa grad u) = source, and return u at the nodes.

    Raises ConvergenceError if the tolerance is not reached.

    Parameters
    ----------
    kappa
        Positive nodal values, (n+1, n+1).
    tolerance
        Bounds the residual's Euclidean norm, relative to the load's. It is tightened where sides of
        different values meet a high contrast.
    source
        A number, a nodal field, or a function of n that gives one.
    boundary
        Gives some of "left" (x1 = 0), "right", "bottom" (x2 = 0) and "top" a value of u, or "no-
        flux". The other sides have u = 0.
    cells
        Return the Galerkin solution on this coarser level.
    max_iterations
        Without it, a field that defeats the cycle goes to algebraic multigrid.
    start
        A first guess, best on a coarser level.
    """
    options = {"source": source, "cells": cells, "max_iterations": max_iterations, "start": start}
    return solve_with_report(kappa, tolerance, boundary=boundary, **options).u  # type: ignore[arg-type]
