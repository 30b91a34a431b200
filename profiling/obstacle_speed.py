"""Our obstacle solver against a linear solve, and against PETSc: one core, to 1e-10.

PETSc runs vinewtonrsls with grid sequencing and multigrid, in the best of some settings. It needs
Debian's python3-petsc4py.
"""

import argparse
import os
import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from tabulate import tabulate
from threadpoolctl import threadpool_limits

import bench_pde
from bench_pde import Case, Field
from bench_pde.fem.solver.one import solve_with_report
from bench_pde.results.provenance import processor
from bench_pde.system.allowance import usable_cores
from bench_pde.system.timing import timed

CASES = ("obstacle-flat-50", "obstacle-height-51", "obstacle-rough-220")
MULTIGRID = "-pc_type mg -pc_mg_galerkin both -ksp_type cg"
SOR = "-mg_levels_ksp_type richardson -mg_levels_pc_type sor"
SETTINGS = (
    MULTIGRID,
    f"{MULTIGRID} {SOR} -mg_levels_ksp_max_it 1 -ksp_rtol 1e-3",
    f"{MULTIGRID} {SOR} -mg_levels_ksp_max_it 1 -ksp_rtol 1e-4 -snes_linesearch_type basic",
)
# One process, with no daemon and no network.
ALONE = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_btl": "self", "OMPI_MCA_pml": "ob1"}


def store_levels(case: Case, y: Field, cells: int, path: Path) -> None:
    arrays = {"cells": np.array(levels := bench_pde.level_cells(cells))}
    for k, n in enumerate(levels):
        inside = np.pad(np.ones((n - 1, n - 1)), 1).ravel()
        spread = sparse.eye_array(len(inside), format="csc")[:, inside > 0]
        inner = bench_pde.stiffness_matrix(case.coefficient(y, n))
        matrix = (spread @ inner @ spread.T + sparse.diags_array(1 - inside)).tocsr()
        matrix.sort_indices()
        arrays |= {f"{name}{k}": getattr(matrix, name) for name in ("indptr", "indices", "data")}
        arrays[f"load{k}"] = inside * case.equation.load(n).ravel()
        arrays[f"obstacle{k}"] = np.full((n + 1, n + 1), case.posed(n, y)["obstacle"]).ravel()
    np.savez(path, **arrays)  # type: ignore[arg-type]


def with_petsc(python: str, case: Case, y: Field, u: Field) -> tuple[float, int]:
    """The seconds and Newton steps of its best setting."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "levels.npz"), Path(folder, "u.npy")
        store_levels(case, y, len(u) - 1, given)
        for settings in SETTINGS:
            script = Path(__file__).with_name("petsc_obstacle.py")
            command = [python, str(script), str(given), str(found), *settings.split()]
            seconds, steps = subprocess.check_output(command, env=os.environ | ALONE).split()[-2:]
            if bench_pde.mean_relative_error(np.load(found).reshape(u.shape), u) < 1e-6:
                runs.append((float(seconds), int(steps)))
    return min(runs)


def compare(name: str, cells: int, rounds: int, python: str | None) -> list[object]:
    case, times = bench_pde.get_case(name), []
    for index in reversed(range(rounds)):
        y = case.sample("test", index)
        kappa, posed = case.coefficient(y, cells), case.posed(cells, y)
        solves = [partial(bench_pde.solve, kappa, **one) for one in (posed, {"source": -1})]
        times.append([min(timed(solve)[1] for _ in range(2)) for solve in solves])
    ours = solve_with_report(kappa, **posed)
    ratio = statistics.median(own / linear for own, linear in times)
    line = [name, cells, f"{1e3 * times[-1][0]:.3g} ms", ours.iterations, f"{ratio:.1f}"]
    if python:
        seconds, steps = with_petsc(python, case, y, ours.u)
        line += [steps, f"{seconds / times[-1][0]:.0f}"]
    return line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="samples for the linear solves")
    parser.add_argument("--cells", type=int, nargs="+", default=[320, 1280])
    parser.add_argument("--petsc", metavar="PYTHON", help="an interpreter that has petsc4py")
    given = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, usable_cores()[-1:])
    with threadpool_limits(1):
        lines = [compare(k, n, given.rounds, given.petsc) for n in given.cells for k in CASES]
    headers = ["Case", "Cells", "Time", "Iterations", "Slow-down", "Newton steps"]
    print(processor())
    print(tabulate(lines, [*headers, "PETSc / ours"], tablefmt="github"))


if __name__ == "__main__":
    main()
