"""The memory in which one grid is solved, and the operations that its compiled kernels offer."""

import threading
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bench_pde.fem.compiled import Array, Whole
from bench_pde.fem.grid import Field

# A thread keeps this many workspaces, which is enough for the nested grids of an obstacle.
KEPT_WORKSPACES = 8
# Before a thread makes a workspace for a cube, it drops old ones until they take at most this.
KEPT_BYTES = 10**9


def aligned_zeros(length: int, dtype: type) -> Array:
    """Return a vector of zeros that starts at the beginning of a cache line."""
    memory: Array = np.zeros(length + 16, dtype)
    return memory[-memory.ctypes.data % 64 // memory.itemsize :][:length]


def repeated_from(first: int, stop: int = 32) -> int:
    """Return the levels first <= l < stop as the kernels take them, with one bit for each level."""
    return (1 << stop) - (1 << first)


class Workspace(ABC):
    """The storage for one grid, one choice of Dirichlet sides and one precision of the cycle.

    A field is rimmed if it has the shape `shape`: the unknowns, with one more node at both ends of
    each axis. A rimmed field of a single row stands for a field whose rows are all the same.
    """

    patience: int
    """The number of iterations after which a solve without a limit of its own gives up."""
    passes: Any
    """The module with the kernels of conjugate gradients for this dimension."""
    layout: Any
    """The module that numbers the quantities in `work` and in `exact`."""
    work: Array
    exact: Array
    _finest: Array

    def __init__(self, cells: int, fixed: tuple[int, ...], dtype: type) -> None:
        self.key, self.cells, self.fixed = (cells, fixed, dtype), cells, fixed
        ends = zip(fixed[::2], fixed[1::2], strict=True)
        self.shape = tuple(cells + 3 - first - last for first, last in ends)
        self._row = np.zeros(cells + 3)

    @abstractmethod
    def assemble(self, kappa: Field, scale: float, contrast: float) -> Array:
        """Store the edges of `scale` times kappa, and choose the cycle for kappa's contrast.

        Returns, for each side, the weights of the edges that lead inwards from its nodes. On a
        cube, all weights are divided by the width of a cell.
        """

    @abstractmethod
    def set_up(self) -> None:
        """Compute the coarse levels from the stored edges."""

    def _put(self, target: Array, quantity: Whole, rimmed: Field, scale: float) -> None:
        self.passes.put_field(target, self._finest, quantity, rimmed, scale, self._row)

    def put_load(self, load: Field, scale: float) -> None:
        """Store `scale` times a rimmed load, as the residual and as the load of the cycle."""
        self._put(self.exact, self.layout.RESIDUAL, load, scale)
        self._put(self.work, self.layout.LOAD, load, scale)

    def put_solution(self, u: Field, scale: float) -> None:
        """Store `scale` times a rimmed field as the current solution."""
        self._put(self.exact, self.layout.SOLUTION, u, scale)

    def put_coarse_guess(self, guess: Field, scale: float) -> bool:
        """Have the first cycle start from `scale` times a guess on a coarser level, if it can.

        Returns whether it can, which needs a level of the cycle with the nodes of the guess.
        """
        return False

    def subtract_guess(self) -> tuple[float, ...]:
        """Subtract A times the stored solution from the residual and from the cycle's load.

        Returns the norm of the new residual, the norm of its part beyond rounding, and twice the
        energy that the stored solution gains over a solution of zero.
        """
        return self.passes.subtract_guess(self.exact, self.work, self._finest)  # type: ignore[no-any-return]

    @abstractmethod
    def begin_cycle(self) -> None:
        """Smooth the finest level from zero, and restrict its residual."""

    @abstractmethod
    def finish_cycle(self, *, is_first: bool) -> tuple[float, ...]:
        """Finish the cycle that has begun, and return load . z, z . A z and z . A p.

        z is the cycle's result and p the last direction. The first cycle is full multigrid.
        """

    @abstractmethod
    def step(
        self, begins_cycle: bool, alpha: float, beta: float, scale: float, rescale: float
    ) -> float:
        """Step by `alpha` along the direction z + beta p, and return the new residual's norm.

        The cycle's load becomes `scale` times the residual. If `rescale` is not 0, it is the ratio
        of `scale` to the last scale, and the new load is computed from the last load in the cycle's
        precision. With `begins_cycle`, the same pass does the work of `begin_cycle`.
        """

    def take_solution(self, scale: float) -> Field:
        """Return `scale` times the solution as a rimmed field, and reset the solution to zero."""
        u = np.empty(self.shape)
        self.passes.take_solution(self.exact, self._finest, scale, u)
        return u


class _Kept(threading.local):
    """The workspaces that one thread used last. Fresh memory costs several iterations."""

    def __init__(self) -> None:
        self._by_key: dict[object, Workspace] = {}

    def take(self, cells: int, fixed: tuple[int, ...], dtype: type) -> Workspace | None:
        """Remove the kept workspace for these arguments and return it, or return None."""
        return self._by_key.pop((cells, fixed, dtype), None)

    def keep(self, space: Workspace) -> None:
        """Keep a workspace after a success. After a failure, it may hold NaN in place of zeros."""
        self._by_key[space.key] = space
        if len(self._by_key) > KEPT_WORKSPACES:
            self._drop_oldest()

    def make_room(self) -> None:
        """Drop the oldest workspaces until the others take at most KEPT_BYTES."""
        while sum(s.work.nbytes + s.exact.nbytes for s in self._by_key.values()) > KEPT_BYTES:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        del self._by_key[next(iter(self._by_key))]


kept_workspaces = _Kept()
