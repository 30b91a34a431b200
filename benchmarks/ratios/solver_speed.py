"""Our solver against pyamg and FEniCS: one core, set-up included, to 1e-10, best of some rounds."""

import argparse
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyamg
from scipy.sparse.linalg import cg
from tabulate import tabulate
from threadpoolctl import threadpool_limits

import bench_pde
from bench_pde.fem.multigrid import solve_with_report
from bench_pde.machine.allowance import usable_cores
from bench_pde.machine.timing import timed
from bench_pde.results.provenance import processor

TOLERANCE = 1e-10
# What one iteration must move for each node if nothing stays in cache between its passes: 32
# bytes down and 32 up the finest level, half as much again on the others, 20 for the direction
# and 60 for the float64 step.
BYTES_PER_NODE = 176


def solve_with_pyamg(matrix: Any, cells: int) -> Any:
    """Ruge-Stüben with CG, under our stopping rule. Its matrix is assembled outside the clock."""
    preconditioner = pyamg.ruge_stuben_solver(matrix).aspreconditioner()
    u, status = cg(matrix, np.full(matrix.shape[0], cells**-2.0), rtol=TOLERANCE, M=preconditioner)
    if status:
        raise RuntimeError("pyamg did not converge")
    return np.pad(u.reshape(cells - 1, cells - 1), 1)


def memory_bandwidth() -> float:
    """Bytes a second of a += b on arrays far larger than the cache."""
    a, b = np.ones((2, 2**25))
    return float(3 * a.nbytes / min(timed(lambda: np.add(a, b, out=a))[1] for _ in range(5)))


def compare(name: str, cells: int, rounds: int, with_fenics: bool) -> list[object]:
    case = bench_pde.get_case(name)
    kappa = case.coefficient(case.sample("test", 0), cells)
    ours = solve_with_report(kappa, TOLERANCE)
    solvers: dict[str, Callable[[], Any]] = {
        "ours": partial(bench_pde.solve, kappa, TOLERANCE),
        "pyamg": partial(solve_with_pyamg, bench_pde.stiffness_matrix(kappa), cells),
    }
    if with_fenics:
        solvers["fenics"] = partial(bench_pde.solve_with_fenics, kappa, TOLERANCE)
        solvers["fenics"]()  # Starts its interpreter and makes its mesh.
    best = dict.fromkeys(solvers, np.inf)
    for _ in range(rounds):
        for solver, solve in solvers.items():
            u, seconds = timed(solve)
            if bench_pde.mean_relative_error(u, ours.u) > 1e-7:
                raise RuntimeError(f"{solver} gives another solution")
            best[solver] = min(best[solver], seconds)
    share = BYTES_PER_NODE * cells**2 * ours.iterations / best["ours"] / memory_bandwidth()
    others = [f"{1e3 * s:,.0f} ms ({s / best['ours']:.0f} x)" for s in list(best.values())[1:]]
    in_memory = f"{share:.0%}" if cells > 1000 else "in cache"
    return [name, cells, ours.iterations, f"{1e3 * best['ours']:.1f} ms", in_memory, *others]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--fenics", action="store_true", help="time FEniCS too")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, usable_cores()[-1:])
    with threadpool_limits(1):
        lines = [
            compare(name, cells, arguments.rounds, arguments.fenics)
            for cells in (320, 1280)
            for name in ("lognormal-100", "cookie-fixed-64")
        ]
    headers = ["Case", "Cells", "Iterations", "Ours", "Share of bandwidth", "pyamg", "FEniCS"]
    print(f"{processor()}: {memory_bandwidth() / 1e9:.0f} GB/s on one core")
    print(tabulate(lines, headers[: len(lines[0])], tablefmt="github"))


if __name__ == "__main__":
    main()
