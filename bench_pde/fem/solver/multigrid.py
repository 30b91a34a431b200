"""The linear solver: conjugate gradients, preconditioned by a multigrid cycle."""

import math
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bench_pde.errors import ConvergenceError
from bench_pde.fem.boundary import ZERO, Boundary, tightening
from bench_pde.fem.compiled import Whole
from bench_pde.fem.grid import Field, halvings
from bench_pde.fem.load import Load, load_vector
from bench_pde.fem.operator import edge_rows, edge_weights
from bench_pde.fem.prolongation import prolong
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
# Enough for the nested grids of an obstacle.
KEPT_WORKSPACES = 8
# Below the coarsest level of any grid.
NO_LEVEL = 32
# A scaled guess is clipped to this size, so that its squares stay within the range of float32.
LARGEST_GUESS = 1e12


@dataclass(frozen=True)
class Solution:
    """A solution (n+1, n+1), the iterations that it took, and its relative residual."""

    u: Field
    iterations: int
    residual: float


@dataclass(frozen=True)
class Posed:
    """A checked equation, with kappa's extremes. `cells` may be a coarser level than kappa's."""

    kappa: Field
    low: float
    high: float
    cells: int
    source: float | Field | Load
    sides: Boundary

    def failure(self, residual: float, iterations: int, tolerance: float) -> str:
        return (
            f"the solve did not converge: it reached {residual:.1e} after {iterations} iterations, "
            f"not the tolerance {tolerance:.1e} (kappa ranges from {self.low:.1e} to "
            f"{self.high:.1e})"
        )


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


def _load(source: float | Field | Load, boundary: Boundary, inward: Field) -> Field:
    """At the unknowns, within a rim of zeros. Or one row that stands for all.

    The values of the sides pull on their neighbours through the edges `inward`.
    """
    cells = inward.shape[1] - 1
    if boundary == ZERO and not isinstance(source, np.ndarray | Load):
        return np.full((1, cells + 1), source / cells**2)
    load = load_vector(source, cells)
    neighbours = (load[1], load[-2], load[:, 1], load[:, -2])
    for line, weights, value in zip(neighbours, inward, boundary.lines(cells), strict=True):
        line += weights * (0 if value is None else value)
    inner = load[boundary.unknowns(cells)]
    rimmed = np.zeros((len(inner) + 2, inner.shape[1] + 2))
    rimmed[1:-1, 1:-1] = inner
    return rimmed


def _iterate(
    space: _Workspace,
    cycle: _Cycle,
    guessed: int,
    heaviest: float,
    size: float,
    tolerance: float,
    limit: int,
    negligible: float,
) -> list[float]:
    """The residual's norms relative to `size`, the first of them before any iteration.

    `heaviest` bounds the weight of an edge. The level `guessed` holds a guess. If the energy
    norm of the first step is below `negligible`, the iteration ends there, with a norm of zero.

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
        if len(norms) == 1 and abs(alpha) * math.sqrt(previous) < negligible:
            return [*norms, 0.0]
        norms.append(step(cycle.finest_steps * has_begun, alpha, beta, scale, rescale) / size)
    return norms


def _reached(norms: list[float]) -> float:
    """The final residual, unless one on the way was so large that its rounding outweighs it."""
    if not math.isfinite(sum(norms)):
        return math.inf
    return max(norms[-1], EPSILON * max(norms) / 100) if max(norms) > 1e6 else norms[-1]


class System:
    """An equation, assembled in a workspace. Kappa is scaled to order 1, and u less `middle`."""

    def __init__(self, posed: Posed) -> None:
        self.posed, kappa, sides, contrast = posed, posed.kappa, posed.sides, posed.high / posed.low
        self.kappa_unit = math.sqrt(posed.low) * math.sqrt(posed.high)
        self.middle, centred = sides.centred()
        self.tightening = tightening(contrast) if any(centred.sides) else 1.0
        precision = np.float32 if contrast <= FLOAT32_CONTRAST else np.float64
        self.space = space = _workspaces.take(posed.cells, sides.fixed, precision)
        self.rows, inward = edge_rows(kappa), np.empty((4, posed.cells + 1))
        arrays = (space.finest, space.exact, space.work, self.rows, inward)
        hierarchy.assemble(kappa, 1 / self.kappa_unit, sides.fixed, *arrays)
        self.load = _load(posed.source, centred, self.kappa_unit * inward)
        self.load_unit = float(max(self.load.max(), -self.load.min()))
        self._cycle = next(one for one in CYCLES if contrast <= one.contrast)

    def load_norm(self, unit: float) -> float:
        if len(self.load) == 1:
            return (self.posed.cells - 1) * (self.load_unit / unit)
        return float(np.linalg.norm(self.load / unit))

    def rimmed(self, field: float | Field) -> Field:
        """Nodal values as `put` takes them. One row stands for all, of a number."""
        if not isinstance(field, np.ndarray):
            return np.full((1, self.space.shape[1]), field)
        rims = 1 - np.reshape(self.posed.sides.fixed, (2, 2))
        return np.pad(field, rims) if rims.any() else field

    def put(self, target: Field, quantity: Whole, rimmed: Field, scale: float) -> None:
        cg.put_field(target, self.space.finest, quantity, rimmed, scale, self.rows[0])

    def set_up(self, *, holds: bool) -> None:
        hierarchy.set_up(self.space.work, self.space.levels, self.space.scratch.ravel(), holds)

    def iterate(
        self, guessed: int, size: float, tolerance: float, limit: int, negligible: float = 0.0
    ) -> list[float]:
        heaviest = self.posed.high / self.kappa_unit
        return _iterate(
            self.space, self._cycle, guessed, heaviest, size, tolerance, limit, negligible
        )

    def clipped(self, guess: Field, unit: float) -> Field:
        """Return a guess minus `middle`, clipped to LARGEST_GUESS times `unit`."""
        bound = LARGEST_GUESS * unit
        return np.clip(guess - self.middle if self.middle else guess, -bound, bound)

    def negligible_step(self, guess: Field, unit: float, tolerance: float) -> float:
        """Return the energy norm below which a step changes a guess by less than `tolerance`.

        The change is measured in the H1 seminorm, relative to the largest value of the guess.
        """
        largest = np.abs(guess[self.posed.sides.unknowns(self.posed.cells)] - self.middle).max()
        return float(tolerance * math.sqrt(self.posed.low / self.kappa_unit) * largest / unit)

    def put_load(self) -> None:
        """Store the load, scaled to order 1, as the residual of a solution of zero."""
        self.put(self.space.exact, cg.RESIDUAL, self.load, 1 / self.load_unit)
        self.put(self.space.work, lattices.LOAD, self.load, 1 / self.load_unit)

    def put_coarse_guess(self, guess: Field, unit: float) -> int:
        """Store a guess on the cycle's level of the same size, and return that level's number.

        The result is NO_LEVEL if the cycle has no level with the nodes of the guess. That is so on
        the finest grid, and with a no-flux boundary, which shifts the nodes of the coarse levels.
        """
        space, number = self.space, halvings(self.posed.cells, len(guess) - 1)
        if not (all(self.posed.sides.fixed) and 0 < number < len(space.levels) - 1):
            return NO_LEVEL
        level, values = space.levels[number], self.clipped(guess, unit)
        cg.put_field(space.work, level, lattices.VALUE, values, 1 / unit, self.rows[0])
        return number

    def start_from(self, guess: Field, unit: float) -> tuple[float, float] | None:
        """Make a guess on the finest grid the current solution, unless it is no better than zero.

        Returns the norm of its residual, and the norm of that residual's part beyond rounding. The
        result is None for a guess whose error has as much energy as the solution itself. Such a
        guess saves nothing, and subtracting it again would cancel digits.
        """
        space = self.space
        self.put(space.exact, cg.SOLUTION, self.rimmed(self.clipped(guess, unit)), 1 / unit)
        norm, beyond, gain = cg.subtract_guess(space.exact, space.work, space.finest)
        if gain > 0:
            return norm, beyond
        self.put(space.exact, cg.SOLUTION, self.rimmed(0.0), 1.0)
        self.put_load()
        return None

    def on_all_nodes(self, rimmed: Field) -> Field:
        if (sides := self.posed.sides) == ZERO:
            return rimmed
        (left, _, bottom, _), nodes = sides.fixed, self.posed.cells + 1
        return sides.impose(rimmed[1 - left :, 1 - bottom :][:nodes, :nodes] + self.middle)

    def solution(self, unit: float) -> Field:
        """This gives the workspace back."""
        u = np.empty(self.space.shape)
        cg.take_solution(self.space.exact, self.space.finest, unit, u)
        _workspaces.give_back(self.space)
        return self.on_all_nodes(u)


def _iterate_from(
    system: System, guess: Field | None, unit: float, tolerance: float, limit: int
) -> list[float]:
    """Iterate from a guess or from zero, and return the residual's norms relative to the load."""
    size, goal = system.load_norm(system.load_unit), tolerance * system.tightening
    if guess is None:
        return system.iterate(NO_LEVEL, size, goal, limit)
    if (level := system.put_coarse_guess(guess, unit)) != NO_LEVEL:
        return system.iterate(level, size, goal, limit)
    guess = prolong(guess, halvings(system.posed.cells, len(guess) - 1))
    if (residual_norms := system.start_from(guess, unit)) is None:
        return system.iterate(NO_LEVEL, size, goal, limit)
    first, beyond = (norm / size for norm in residual_norms)
    if first <= goal:
        return [first]
    # Rounding may explain the whole residual. It may also hide an error, which a step would show.
    negligible = system.negligible_step(guess, unit, tolerance) if beyond <= goal else 0.0
    norms = system.iterate(NO_LEVEL, first * size, goal / first, limit, negligible)
    if negligible and norms[1:] == [0.0]:
        return [first, beyond]
    return [first * norm for norm in norms]


def solve_linear(
    posed: Posed, tolerance: float, limit: int | None, start: Field | None, *, is_enough: bool
) -> Solution:
    """With `is_enough`, so are `limit` iterations. With no limit, there is a last resort."""
    system = System(posed)
    space, load, load_unit = system.space, system.load, system.load_unit
    if not load_unit:
        return Solution(system.on_all_nodes(np.zeros(space.shape)), 0, 0.0)
    unit = load_unit / system.kappa_unit
    system.set_up(holds=False)
    system.put_load()
    norms = _iterate_from(system, start, unit, tolerance, PATIENCE if limit is None else limit)
    tolerance *= system.tightening
    iterations, residual = len(norms) - 1, _reached(norms)
    if residual <= tolerance or (is_enough and residual < math.inf):
        return Solution(system.solution(unit), iterations, residual)

    if limit is None and posed.high * EPSILON < posed.low:
        del space, system.space
        edges = edge_weights(posed.kappa / system.kappa_unit, posed.cells)
        inner = (load[1:-1] if len(load) > 1 else load)[:, 1:-1] / load_unit
        with suppress(ValueError):  # Rounding has made its coarsest matrix singular.
            u, more, norms = solve_algebraically(*edges, posed.sides, inner, tolerance, PATIENCE)
            iterations, residual = iterations + more, _reached(norms)
            if residual <= tolerance:
                return Solution(system.on_all_nodes(np.pad(u * unit, 1)), iterations, residual)
    raise ConvergenceError(posed.failure(residual, iterations, tolerance))
