"""A linear equation, scaled to order 1 and stored in a workspace, in any dimension."""

import math
from dataclasses import dataclass

import numpy as np

from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Boundary, tightening
from bench_pde.fem.compiled import Array
from bench_pde.fem.grid import Field, Grid
from bench_pde.fem.load import Load, load_vector
from bench_pde.fem.solver import iteration
from bench_pde.fem.solver.square.workspace import SquareWorkspace
from bench_pde.fem.solver.workspace import Workspace, kept_workspaces

# Beyond this ratio of kappa's extremes, float32 cannot resolve the weakest edges.
FLOAT32_CONTRAST = 3e5
# A scaled guess is clipped to this size, so that its squares stay within the range of float32.
LARGEST_GUESS = 1e12
# For each node, a solve on a cube holds up to this many numbers in float64, and this many in the
# cycle's precision. For each node of kappa's own grid, it holds two more numbers in float64.
EXACT_NUMBERS, CYCLE_NUMBERS = 10, 9.2
# A solve that needs fewer bytes than this does not spend time on finding out how much there is.
SURELY_FITTING_BYTES = 10**8


@dataclass(frozen=True)
class CheckedEquation:
    """The terms of a linear equation after their checks, with the extremes of kappa."""

    kappa: Field
    low: float
    high: float
    cells: int
    """The cells of the grid on which to solve, which may be a coarser level than kappa's."""
    source: float | Field | Load
    boundary: Boundary

    @property
    def grid(self) -> Grid:
        """The grid on which to solve."""
        return Grid(self.cells, self.kappa.ndim)

    def failure(self, residual: float, iterations: int, tolerance: float) -> str:
        """Return the message for a solve of this equation that has not converged."""
        return (
            f"the solve did not converge: it reached {residual:.1e} after {iterations} iterations, "
            f"not the tolerance {tolerance:.1e} (kappa ranges from {self.low:.1e} to "
            f"{self.high:.1e})"
        )


def bytes_for_cube(kappa_cells: int, cells: int, dtype: type = np.float32) -> int:
    """Return the most memory that a solve on a cube needs, on the level with `cells` cells.

    `kappa_cells` is the size of kappa's own grid, and `dtype` is the precision of the cycle.
    """
    per_node = 8 * EXACT_NUMBERS + CYCLE_NUMBERS * np.dtype(dtype).itemsize
    return int(per_node * (cells + 1) ** 3 + 16 * (kappa_cells + 1) ** 3)


def require_memory_for_cube(kappa_cells: int, cells: int, dtype: type = np.float32) -> None:
    """Raise UsageError if `bytes_for_cube` is more memory than this process may use."""
    needed = bytes_for_cube(kappa_cells, cells, dtype)
    if needed < SURELY_FITTING_BYTES:
        return
    from bench_pde.system.allowance import usable_memory

    if needed > (usable := usable_memory()):
        raise UsageError(
            f"too little memory: solving on a cube of {cells} cells needs about "
            f"{needed / 1e9:.1f} GB, but this process may use {usable / 1e9:.1f} GB. Use fewer "
            "cells, or a larger machine."
        )


def _workspace(equation: CheckedEquation) -> Workspace:
    """Return a workspace for this equation, which is a kept one if this thread has one."""
    dtype = np.float32 if equation.high / equation.low <= FLOAT32_CONTRAST else np.float64
    key = equation.cells, equation.boundary.fixed, dtype
    if space := kept_workspaces.take(*key):
        return space
    if equation.kappa.ndim == 2:
        return SquareWorkspace(*key)
    from bench_pde.fem.solver.cube.workspace import CubeWorkspace

    require_memory_for_cube(len(equation.kappa) - 1, equation.cells, dtype)
    kept_workspaces.make_room()
    return CubeWorkspace(*key)


class System:
    """An equation that is assembled in a workspace.

    The workspace holds the operator divided by `stiffness_unit`, and solves for u minus `middle`,
    which is the middle of the Dirichlet values. A method's argument `unit` is the number by which
    the stored solution must be multiplied to give that.
    """

    def __init__(self, equation: CheckedEquation) -> None:
        self.equation, self.space = equation, _workspace(equation)
        self.dimension, contrast = equation.kappa.ndim, equation.high / equation.low
        self.kappa_unit = math.sqrt(equation.low) * math.sqrt(equation.high)
        self.stiffness_unit = self.kappa_unit / equation.cells ** (self.dimension - 2)
        self.middle, centred = equation.boundary.centred()
        self.tightening = tightening(contrast) if any(centred.sides) else 1.0
        inward = self.space.assemble(equation.kappa, 1 / self.kappa_unit, contrast)
        self.load = self._rimmed_load(centred, self.stiffness_unit * inward)
        self.largest_load = float(max(self.load.max(), -self.load.min()))

    def _rimmed_load(self, boundary: Boundary, inward: Array) -> Field:
        """Return the load at the unknowns, within a rim of zeros, or one row that stands for all.

        The Dirichlet values pull on their neighbours through the edges `inward`.
        """
        cells, source = self.equation.cells, self.equation.source
        if boundary.is_zero and not isinstance(source, np.ndarray | Load):
            return self.rimmed(source / cells**self.dimension)
        load = load_vector(source, cells, self.dimension)
        for side, value in enumerate(boundary.side_values(cells)):
            if value is not None:
                neighbours = load[(*[slice(None)] * (side // 2), -2 if side % 2 else 1)]
                neighbours += inward[side] * value
        rimmed = np.zeros(self.space.shape)
        rimmed[(slice(1, -1),) * self.dimension] = load[boundary.unknowns(cells)]
        return rimmed

    def load_norm(self, unit: float) -> float:
        """Return the Euclidean norm of the load at the unknowns, divided by `unit`."""
        if len(self.load) == 1:
            return math.sqrt((self.equation.cells - 1) ** self.dimension) * (
                self.largest_load / unit
            )
        return float(np.linalg.norm(self.load / unit))

    def rimmed(self, field: float | Field) -> Field:
        """Return a number or a field as the rimmed field that the workspace takes."""
        if not isinstance(field, np.ndarray):
            return np.full((1,) * (self.dimension - 1) + self.space.shape[-1:], field)
        rims = 1 - np.reshape(self.equation.boundary.fixed, (-1, 2))
        return np.pad(field, rims) if rims.any() else field

    def clipped(self, guess: Field, unit: float) -> Field:
        """Return a guess minus `middle`, clipped to LARGEST_GUESS times `unit`."""
        bound = LARGEST_GUESS * unit
        return np.clip(guess - self.middle if self.middle else guess, -bound, bound)

    def negligible_step(self, guess: Field, unit: float, tolerance: float) -> float:
        """Return the stored energy norm below which a step changes a guess by `tolerance` at most.

        The change is measured in the H1 seminorm, relative to the largest value of the guess.
        """
        equation = self.equation
        largest = np.abs(guess[equation.boundary.unknowns(equation.cells)] - self.middle).max()
        return float(tolerance * math.sqrt(equation.low / self.stiffness_unit) * largest / unit)

    def iterate(
        self, size: float, tolerance: float, limit: int, negligible: float = 0.0
    ) -> list[float]:
        """Run `iteration.iterate` on the stored residual, and return its relative norms."""
        heaviest = self.equation.high / self.kappa_unit
        return iteration.iterate(self.space, heaviest, size, tolerance, limit, negligible)

    def on_all_nodes(self, rimmed: Field) -> Field:
        """Turn a rimmed solution into u on all nodes, with `middle` and the Dirichlet values."""
        boundary, nodes = self.equation.boundary, self.equation.cells + 1
        if boundary.is_zero:
            return rimmed
        on_grid = tuple(slice(1 - fixed, nodes + 1 - fixed) for fixed in boundary.fixed[::2])
        return boundary.impose(rimmed[on_grid] + self.middle)

    def finish(self, unit: float) -> Field:
        """Return u on the whole grid, and keep the workspace for a later solve."""
        rimmed = self.space.take_solution(unit)
        kept_workspaces.keep(self.space)
        return self.on_all_nodes(rimmed)
