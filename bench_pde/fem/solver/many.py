"""Solving a batch of fields on all of a job's threads."""

import functools
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bench_pde.arguments import positive, whole
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Conditions, as_boundary
from bench_pde.fem.grid import Field, Grid, as_fields, shape_text
from bench_pde.fem.inputs import sample_arguments
from bench_pde.fem.load import SourceTerm, as_term
from bench_pde.fem.omitted_dimension import cube_hint, dimension_to_read
from bench_pde.fem.solver import direct
from bench_pde.fem.solver.one import require_solvable_cube, solve_with_report
from bench_pde.fem.solver.system import bytes_for_cube

# With fewer nodes in a grid, threads spend their time waiting for the interpreter.
THREADED_NODES = 81**2
# With a looser tolerance, a caller means the iteration to stop early.
FULL_TOLERANCE = 1e-8


@functools.cache
def _threads(count: int, process: int) -> ThreadPoolExecutor:
    """Return the pool of `count` threads for the process with this id.

    The pool lives on, since each thread keeps its workspaces. A forked process needs its own pool.
    """
    return ThreadPoolExecutor(count)


def solve_many(
    kappa: Field,
    tolerance: float = 1e-10,
    *,
    cells: int | None = None,
    iterations: int | None = None,
    threads: int = 1,
    source: SourceTerm = 1.0,
    boundary: Conditions = None,
    obstacle: SourceTerm | None = None,
    boundary_values: Field | None = None,
    start: Field | None = None,
    dimension: int | None = None,
) -> Field:
    """Solve the equation for a batch of coefficients, and return u for each.

    A large batch on a small square is solved by a direct method, which is faster there.

    Parameters
    ----------
    kappa
        The positive nodal values of the coefficients, of shape (batch, n+1, n+1).
    tolerance
        The bound on the relative residual of each solve, as in `solve`.
    cells
        The number of cells of a coarser level on which to solve. The solutions are then
        interpolated onto the grid of kappa.
    iterations
        The number of iterations after which each solve stops, even if it has not reached the
        tolerance. With an obstacle, the solver starts from its solution on a coarser grid, and
        its first iteration only smooths that solution.
    threads
        The number of samples that are solved at the same time. On a cube, it is reduced to the
        number of solves that fit in memory.
    source
        The source f, in any form that `solve` takes, or as a batch of the shape of kappa.
    boundary
        The boundary conditions, in the form that `bench_pde.solve` takes. By default, u = 0 on the
        whole boundary.
    obstacle
        A lower bound on u, in any form that `solve` takes, or as a batch of the shape of kappa.
    boundary_values
        A batch of fields of the shape of kappa. Their values on the Dirichlet boundaries replace
        the values in `boundary`.
    start
        A first guess for each sample, as in `solve`. With `iterations`, the solver improves these
        guesses at a fixed cost.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each field is on the unit
        cube, and has a third axis of n+1 nodes. It must be given if the array may hold cubes.
    """
    dimension = dimension_to_read(dimension, kappa)
    kappa = kappa if hasattr(kappa, "shape") else as_fields(kappa, "kappa", dimension)
    if len(kappa.shape) != dimension + 1:
        shape = shape_text(dimension).replace("(", "(batch, ")
        hint = cube_hint(kappa.shape, dimension)
        raise UsageError(f"kappa must be a batch of fields {shape}, not {kappa.shape}{hint}")
    cells, threads = cells and whole(cells, "cells"), whole(threads, "threads")
    iterations = iterations and whole(iterations, "iterations")
    if dimension == 3:
        require_solvable_cube(kappa.shape[1:], cells, obstacle)
        if threads > 1:
            from bench_pde.system.allowance import fitting_in_memory

            kappa_cells = kappa.shape[-1] - 1
            threads = fitting_in_memory(threads, bytes_for_cube(kappa_cells, cells or kappa_cells))
    u, grid = np.empty(kappa.shape), Grid.of(kappa, dimension)

    # Each argument either is shared by all samples, or is a batch with one field for each.
    shared: dict[str, Any] = {"boundary": as_boundary(boundary, dimension).on(grid.cells)}
    batches: dict[str, Any] = (
        {} if boundary_values is None else {"boundary_values": boundary_values}
    )
    terms: dict[str, Any] = {"source": source} | (
        {} if obstacle is None else {"obstacle": obstacle}
    )
    for name, term in terms.items():
        if not callable(term) and np.ndim(term) == dimension + 1:
            batches[name] = term
        else:
            shared[name] = as_term(term, grid.cells, name, dimension)
    for name, fields in batches.items():
        if np.shape(fields) != u.shape:
            raise UsageError(f"{name} has shape {np.shape(fields)}, but kappa has {u.shape}")
    if start is not None:
        if len(np.shape(start)) != dimension + 1 or len(start) != len(u):
            raise UsageError(f"start has shape {np.shape(start)}, but kappa has {u.shape}")
        batches["start"] = start

    is_full = not iterations and positive(tolerance, "tolerance") <= FULL_TOLERANCE
    is_small = dimension == 2 and (cells or grid.cells) <= direct.MOST_CELLS
    if is_full and is_small and len(u) >= direct.LANES and not batches and obstacle is None:
        return direct.solve_directly(kappa, cells or grid.cells, **shared)

    def solve_one(index: int) -> None:
        posed = sample_arguments(shared, {name: fields[index] for name, fields in batches.items()})
        solution = solve_with_report(
            kappa[index],
            tolerance,
            cells=cells,
            stop_after=iterations,
            dimension=dimension,
            **posed,
        )
        grid.prolong(solution.u, out=u[index])

    is_threaded = threads > 1 and math.prod(grid.shape) >= THREADED_NODES
    mapped = _threads(threads, os.getpid()).map if is_threaded else map
    list(mapped(solve_one, range(len(u))))
    return u
