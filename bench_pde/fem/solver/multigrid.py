"""The linear solver: conjugate gradients, preconditioned by a multigrid cycle."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bench_pde.errors import ConvergenceError
from bench_pde.fem.grid import Field
from bench_pde.fem.operator import edge_weights
from bench_pde.fem.solver.iteration import EPSILON, final_residual
from bench_pde.fem.solver.system import CheckedEquation, System


@dataclass(frozen=True)
class Solution:
    """The nodal values of u, the number of iterations that they took, and the relative residual."""

    u: Field
    iterations: int
    residual: float


def _iterate_from(
    system: System, guess: Field | None, unit: float, tolerance: float, limit: int
) -> list[float]:
    """Iterate from a guess or from zero, and return the residual's norms relative to the load."""
    space, load_scale = system.space, 1 / system.largest_load
    size, goal = system.load_norm(system.largest_load), tolerance * system.tightening
    space.put_load(system.load, load_scale)
    if guess is None:
        return system.iterate(size, goal, limit)
    centred, grid = system.clipped(guess, unit), system.equation.grid
    if space.put_coarse_guess(centred, 1 / unit):
        return system.iterate(size, goal, limit)
    space.put_solution(system.rimmed(grid.prolong(centred)), 1 / unit)
    norm, beyond_rounding, energy_gain = space.subtract_guess()
    if not energy_gain > 0:
        # The guess is no better than zero. It saves nothing, and undoing it would cancel digits.
        space.put_solution(system.rimmed(0.0), 1.0)
        space.put_load(system.load, load_scale)
        return system.iterate(size, goal, limit)
    if norm <= goal * size:
        return [norm / size]
    # Rounding may explain the whole residual. It may also hide an error, which a step would show.
    negligible = 0.0
    if beyond_rounding <= goal * size:
        negligible = system.negligible_step(grid.prolong(guess), unit, tolerance)
    norms = system.iterate(norm, goal * size / norm, limit, negligible)
    if negligible and norms[1:] == [0.0]:
        return [norm / size, beyond_rounding / size]
    return [relative * norm / size for relative in norms]


def _measured_residual(system: System) -> float:
    """Compute the relative residual of the stored solution anew, apart from the rounding of u.

    The iteration only updates its residual, and misses the rounding of its steps in float32.
    """
    system.space.put_load(system.load, 1 / system.largest_load)
    _, beyond_rounding, _ = system.space.subtract_guess()
    return beyond_rounding / system.load_norm(system.largest_load)


def solve_linear(
    equation: CheckedEquation,
    tolerance: float,
    limit: int | None = None,
    guess: Field | None = None,
    *,
    stops_at_limit: bool = False,
    measures_residual: bool = False,
) -> Solution:
    """Solve a linear equation in at most `limit` iterations, or raise ConvergenceError.

    With `stops_at_limit`, whatever `limit` iterations reach is returned. Without a limit, a square
    on which the cycle does not converge is solved by algebraic multigrid. With
    `measures_residual`, the final residual is computed from u, which takes two more passes.
    """
    system = System(equation)
    load, largest_load, patience = system.load, system.largest_load, system.space.patience
    if not largest_load:
        return Solution(system.on_all_nodes(np.zeros(system.space.shape)), 0, 0.0)
    unit, goal = largest_load / system.stiffness_unit, tolerance * system.tightening
    system.space.set_up()
    norms = _iterate_from(system, guess, unit, tolerance, patience if limit is None else limit)
    iterations, residual = len(norms) - 1, final_residual(norms)
    if residual <= goal or (stops_at_limit and residual < math.inf):
        if measures_residual:
            residual = _measured_residual(system)
        return Solution(system.finish(unit), iterations, residual)

    if limit is None and system.dimension == 2 and equation.high * EPSILON < equation.low:
        from bench_pde.fem.solver.algebraic import solve_algebraically

        del system.space
        edges = edge_weights(equation.kappa / system.kappa_unit, equation.cells)
        inner = (load[1:-1] if len(load) > 1 else load)[:, 1:-1] / largest_load
        with suppress(ValueError):  # Rounding has made its coarsest matrix singular.
            u, more, norms = solve_algebraically(edges, equation.boundary, inner, goal, patience)
            iterations, residual = iterations + more, final_residual(norms)
            if residual <= goal:
                return Solution(system.on_all_nodes(np.pad(u * unit, 1)), iterations, residual)
    raise ConvergenceError(equation.failure(residual, iterations, goal))
