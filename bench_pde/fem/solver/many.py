"""Solving a batch of fields on all of a job's threads."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bench_pde.arguments import positive, whole
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Conditions, as_boundary
from bench_pde.fem.grid import Field, as_fields, halvings
from bench_pde.fem.inputs import of_sample
from bench_pde.fem.load import SourceTerm, as_term
from bench_pde.fem.prolongation import prolong, prolong_into
from bench_pde.fem.solver import direct
from bench_pde.fem.solver.one import solve_with_report

# On smaller grids, threads spend their time waiting for the interpreter.
THREADED_CELLS = 80
# With a looser tolerance, a caller means the iteration to stop early.
FULL_TOLERANCE = 1e-8


@functools.cache
def _threads(count: int, process: int) -> ThreadPoolExecutor:
    """They live on, since each keeps its workspace. A forked process needs its own."""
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
) -> Field:
    """Solve the equation for a batch of coefficients, and return u for each.

    A large batch on a small grid is solved by a direct method, which is faster there.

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
        tolerance. With an obstacle, the first iteration only smooths the solution of a coarser
        grid.
    threads
        The number of samples that are solved at the same time.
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
    """
    kappa = kappa if hasattr(kappa, "shape") else as_fields(kappa, "kappa")
    if len(kappa.shape) != 3:
        raise UsageError(f"kappa must be a batch of fields (batch, n+1, n+1), not {kappa.shape}")
    cells, threads = cells and whole(cells, "cells"), whole(threads, "threads")
    iterations = iterations and whole(iterations, "iterations")
    u, fine = np.empty(kappa.shape), kappa.shape[-1] - 1
    given: dict[str, Any] = {"source": source}
    given |= {} if obstacle is None else {"obstacle": obstacle}
    batches = {name: x for name, x in given.items() if not callable(x) and np.ndim(x) == 3}
    batches |= {} if boundary_values is None else {"boundary_values": boundary_values}
    for name in (name for name, values in batches.items() if np.shape(values) != u.shape):
        raise UsageError(f"{name} has shape {np.shape(batches[name])}, but kappa has {u.shape}")
    if start is not None:
        if len(np.shape(start)) != 3 or len(start) != len(u):
            raise UsageError(f"start has shape {np.shape(start)}, but kappa has {u.shape}")
        batches["start"] = start
    terms = {k: as_term(x, fine, k) for k, x in given.items() if k not in batches}
    shared: dict[str, Any] = terms | {"boundary": as_boundary(boundary).on(fine)}

    is_full = not iterations and positive(tolerance, "tolerance") <= FULL_TOLERANCE
    is_small = (cells or fine) <= direct.MOST_CELLS and len(u) >= direct.LANES
    if is_full and is_small and not batches and obstacle is None:
        return direct.solve_directly(kappa, cells or fine, **shared)

    def solve_one(index: int) -> None:
        posed = of_sample(shared, {name: fields[index] for name, fields in batches.items()})
        solution = solve_with_report(
            kappa[index], tolerance, cells=cells, stop_after=iterations, **posed
        )
        if times := halvings(fine, cells or fine):
            prolong_into(prolong(solution.u[None], times - 1), u[index : index + 1])
        else:
            u[index] = solution.u

    is_threaded = threads > 1 and fine >= THREADED_CELLS
    list((_threads(threads, os.getpid()).map if is_threaded else map)(solve_one, range(len(u))))
    return u
