"""The workspace of a cube, which hands its arrays to the kernels in this folder."""

import numpy as np

from bench_pde.fem.compiled import Array
from bench_pde.fem.cube_edges import edge_buffer, level_weights
from bench_pde.fem.grid import Field, halvings
from bench_pde.fem.solver.cube import conjugate_gradients as passes, cycle, hierarchy, layout
from bench_pde.fem.solver.lattices import BLOCK_ROWS, FINEST, ROWS, SIDE, START, STEPS, STRIDE
from bench_pde.fem.solver.workspace import Workspace, aligned_zeros, repeated_from

# These are the weights of the half sweeps on the way down. The last one must be 1, so that the
# black nodes are left without a residual.
FINEST_SWEEPS = (1.0, 1.4, 1.4, 1.4, 1.0)
COARSE_SWEEPS = (1.0, 1.4, 1.4, 1.4, 1.4, 1.0)
# This level and all coarser ones are cycled twice, where the finest level is number 0.
REPEATED_FROM = 2


class CubeWorkspace(Workspace):
    """The storage for solves on one cubic grid."""

    # No other method takes over on a cube, and many small inclusions need hundreds of iterations.
    patience = 3000
    passes, layout = passes, layout

    def __init__(self, cells: int, fixed: tuple[int, ...], dtype: type) -> None:
        super().__init__(cells, fixed, dtype)
        levels, length = layout.plan_levels(*(nodes - 1 for nodes in self.shape))
        self._levels, self._finest = levels, levels[0]
        self._weights: Array = np.ones(
            (len(levels), max(len(FINEST_SWEEPS), len(COARSE_SWEEPS))), dtype
        )
        for number, weights in enumerate(self._weights):
            sweeps = COARSE_SWEEPS if number else FINEST_SWEEPS
            levels[number, STEPS], weights[: len(sweeps)] = len(sweeps), sweeps
        # A row of zeros stays in front of each temporary plane of the set-up.
        side, plane = self._finest[SIDE], self._finest[layout.PLANE]
        self._slots = (length + side + (side + plane) * np.arange(hierarchy.SLOTS)).astype(
            np.uint64
        )
        self.work = aligned_zeros(int(self._slots[-1]) + plane, dtype)
        lattices = 4 * (layout.SOLUTION + 1)
        self.exact = aligned_zeros(
            self._finest[START] + lattices * self._finest[STRIDE], np.float64
        )
        strip = ((np.minimum(levels[:, BLOCK_ROWS], levels[:, ROWS]) + 2) * levels[:, SIDE]).max()
        self._scratch = aligned_zeros(6 * 16 * (strip // 16 + 1), dtype).reshape(6, -1)
        self._arrays = self.work, levels, self._weights, self._scratch

    def assemble(self, kappa: Field, scale: float, contrast: float) -> Array:
        times = halvings(len(kappa) - 1, self.cells)
        coarse_weights = level_weights(kappa, times, scale) if times else np.empty((0,) * 4)
        inward = np.empty((6, self.cells + 1, self.cells + 1))
        arrays = self._finest, self.exact, self.work, edge_buffer(kappa), inward
        hierarchy.assemble(kappa, coarse_weights, scale, self.fixed, *arrays)
        return inward

    def set_up(self) -> None:
        hierarchy.set_up(self.work, self._levels, self._slots)

    def begin_cycle(self) -> None:
        cycle.descend(self.work, self._levels, FINEST, self._weights, True, self._scratch)

    def finish_cycle(self, *, is_first: bool) -> tuple[float, ...]:
        return passes.finish_cycle(*self._arrays, repeated_from(1 if is_first else REPEATED_FROM))

    def step(
        self, begins_cycle: bool, alpha: float, beta: float, scale: float, rescale: float
    ) -> float:
        return passes.step_and_descend(
            self.exact, *self._arrays, begins_cycle, alpha, beta, scale, rescale
        )
