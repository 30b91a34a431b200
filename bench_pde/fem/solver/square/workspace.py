"""The workspace of a square, which hands its arrays to the kernels in this folder."""

import math
from dataclasses import dataclass

import numpy as np

from bench_pde.fem.compiled import Array
from bench_pde.fem.grid import Field, halvings
from bench_pde.fem.solver.lattices import START, STEPS, STRIDE
from bench_pde.fem.solver.square import conjugate_gradients as passes, hierarchy, layout
from bench_pde.fem.solver.workspace import Workspace, aligned_zeros, repeated_from
from bench_pde.fem.square_edges import edge_buffer


@dataclass(frozen=True)
class _Cycle:
    """The settings of the cycle that are fastest for fields up to some contrast."""

    contrast: float
    finest_steps: int
    """The number of half sweeps on the finest level, before and after the coarse correction."""
    second_steps: int
    """The number of quarter sweeps on the next level. All coarser levels take eight."""
    repeated_from: int
    """The number of the first level that is cycled twice, where the finest level is number 0."""


CYCLES = (_Cycle(3, 4, 8, 4), _Cycle(2e3, 3, 6, 5), _Cycle(math.inf, 4, 8, 3))


class SquareWorkspace(Workspace):
    """The storage for solves on one square grid, with or without an obstacle."""

    patience = 150
    passes, layout = passes, layout

    def __init__(self, cells: int, fixed: tuple[int, ...], dtype: type) -> None:
        super().__init__(cells, fixed, dtype)
        self._levels = layout.plan_levels(self.shape[0] - 1, self.shape[1] - 1)
        self._finest = finest = self._levels[0]
        self.work = aligned_zeros(self._levels[-1, START], dtype)
        self.exact = aligned_zeros(
            finest[START] + 4 * layout.EXACT_QUANTITIES * finest[STRIDE], np.float64
        )
        self._scratch = aligned_zeros(8 * (2 * hierarchy.ROW + layout.BLOCK_NODES), dtype).reshape(
            8, -1
        )
        self._arrays = self.work, self._levels, self._scratch

    def assemble(self, kappa: Field, scale: float, contrast: float) -> Array:
        self._cycle = next(cycle for cycle in CYCLES if contrast <= cycle.contrast)
        self._levels[1, STEPS] = self._cycle.second_steps
        # These are the levels that the first cycle repeats, and the level that holds a guess.
        self._first_cycle = repeated_from(1), 0
        inward = np.empty((4, self.cells + 1))
        arrays = self._finest, self.exact, self.work, edge_buffer(kappa), inward
        hierarchy.assemble(kappa, scale, self.fixed, *arrays)
        return inward

    def set_up(self, *, holds: bool = False) -> None:
        """Compute the coarse levels. With `holds`, the cycle will not move the held nodes."""
        hierarchy.set_up(self.work, self._levels, self._scratch.ravel(), holds)

    def put_obstacle(self, obstacle: Field, scale: float, load: Field, load_scale: float) -> None:
        """Store a rimmed obstacle and a rimmed load, each times its scale, for `project`."""
        self._put(self.exact, layout.OBSTACLE, obstacle, scale)
        self._put(self.exact, layout.FORCE, load, load_scale)
        self._put(self.work, layout.INSIDE, np.ones((1, self.shape[1])), 1.0)

    def put_coarse_guess(self, guess: Field, scale: float) -> bool:
        number = halvings(self.cells, len(guess) - 1)
        # A no-flux side shifts the nodes of the cycle's coarse levels.
        if not (all(self.fixed) and 0 < number < len(self._levels) - 1):
            return False
        passes.put_field(self.work, self._levels[number], layout.VALUE, guess, scale, self._row)
        self._first_cycle = repeated_from(1, number), 1 << number
        return True

    def project(self, steps: int) -> tuple[float, ...]:
        """Take half sweeps above the obstacle, and return the results of `projection.project`."""
        from bench_pde.fem.solver.square.projection import project

        return project(self.exact, self.work, self._finest, steps)

    def begin_cycle(self) -> None:
        passes.descend(*self._arrays, self._cycle.finest_steps)

    def finish_cycle(self, *, is_first: bool) -> tuple[float, ...]:
        levels = self._first_cycle if is_first else (repeated_from(self._cycle.repeated_from), 0)
        return passes.finish_cycle(*self._arrays, self._cycle.finest_steps, *levels)

    def step(
        self, begins_cycle: bool, alpha: float, beta: float, scale: float, rescale: float
    ) -> float:
        steps = self._cycle.finest_steps if begins_cycle else 0
        return passes.step_and_descend(
            self.exact, *self._arrays, steps, alpha, beta, scale, rescale
        )
