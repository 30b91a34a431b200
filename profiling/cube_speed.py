"""Our solver on cubes against hypre's PFMG: one core, set-up included, to 1e-10, in CPU time.

It needs hypre and mpicc, which Debian's libhypre-dev brings. With --alone, it leaves hypre out, and
reports the peak memory of the process instead.
"""

import argparse
import resource
import time

import numpy as np
from cube_fields import CUBE_FIELDS, cube_field
from pfmg import GALERKIN, NON_GALERKIN, RED_BLACK, WEIGHTED_JACOBI, solve_with_pfmg
from tabulate import tabulate
from threadpoolctl import threadpool_limits

import bench_pde
from bench_pde.results.provenance import processor

TOLERANCE = 1e-10
# PFMG gets the fastest of these pairs of a coarse operator and a smoother.
PFMG_SETTINGS = (
    (GALERKIN, WEIGHTED_JACOBI),
    (NON_GALERKIN, WEIGHTED_JACOBI),
    (NON_GALERKIN, RED_BLACK),
)


def compare(name: str, cells: int, rounds: int, *, alone: bool) -> dict[str, object]:
    """Return one row of the table, with the best times of `rounds` solves in alternation."""
    kappa = cube_field(name, cells)
    # The first solve loads the kernels, and allocates the memory that later solves reuse.
    report = bench_pde.solve(kappa, TOLERANCE, dimension=3, return_report=True)[1]
    if not alone:
        matrix = bench_pde.stiffness_matrix(kappa, dimension=3)
        setting = min(
            PFMG_SETTINGS, key=lambda pair: solve_with_pfmg(matrix, 3, TOLERANCE, *pair).cpu_seconds
        )
    ours = theirs = np.inf
    for _ in range(rounds):
        started = time.process_time()
        u = bench_pde.solve(kappa, TOLERANCE, dimension=3)
        ours = min(ours, time.process_time() - started)
        if not alone:
            pfmg = solve_with_pfmg(matrix, 3, TOLERANCE, *setting)
            theirs = min(theirs, pfmg.cpu_seconds)
            if bench_pde.mean_relative_error(pfmg.u, u, dimension=3) > 1e-8:
                raise RuntimeError("PFMG gives another solution")
    row: dict[str, object] = {
        "Field": name,
        "Cells": cells,
        "Iterations": report.iterations,
        "Time": f"{ours:.3g} s",
        "For each unknown": f"{1e9 * ours / (cells - 1) ** 3:.0f} ns",
    }
    if alone:
        peak_bytes = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return row | {"Peak memory so far": f"{peak_bytes / 1e9:.1f} GB"}
    return row | {"PFMG's iterations": pfmg.iterations, "PFMG / ours": f"{theirs / ours:.1f}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cells", type=int, nargs="+", default=[80, 160])
    parser.add_argument("--fields", nargs="+", choices=CUBE_FIELDS, default=CUBE_FIELDS)
    parser.add_argument("--alone", action="store_true", help="do not time hypre")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        rows = [
            compare(name, cells, arguments.rounds, alone=arguments.alone)
            for cells in arguments.cells
            for name in arguments.fields
        ]
    print(processor())
    print(tabulate(rows, "keys", tablefmt="github"))


if __name__ == "__main__":
    main()
