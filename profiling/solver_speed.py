"""Our solver against hypre's PFMG: one core, set-up included, to 1e-10, best of some rounds.

It needs hypre and mpicc, which Debian's libhypre-dev brings.
"""

import argparse
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyamg
from pfmg import GALERKIN, NON_GALERKIN, solve_with_pfmg
from scipy.sparse.linalg import cg
from tabulate import tabulate
from threadpoolctl import threadpool_limits

import bench_pde
from bench_pde import Field
from bench_pde.results.provenance import processor
from bench_pde.system.allowance import usable_cores
from bench_pde.system.timing import timed

TOLERANCE = 1e-10


def of_case(name: str, cells: int) -> Field:
    case = bench_pde.get_case(name)
    return case.coefficient(case.sample("test", 0), cells)


def gaussian(cells: int, tau: float, power: float = 1) -> Field:
    y = bench_pde.get_case("threshold-4096").sample("test", 0)
    return bench_pde.cosine_field(y, cells, tau=tau, power=power)


CASES = (
    *("uniform-50", "lognormal-50", "cookie-fixed-64", "cookie-variable-128"),
    *("lognormal-rough-4096", "threshold-contrast-4096"),
)
FIELDS: dict[str, Callable[[int], Field]] = {
    **{name: partial(of_case, name) for name in CASES},
    "contrast of 1e5": lambda cells: np.where(gaussian(cells, 10) > 0, 1e5, 1.0),
    "very rough": lambda cells: np.exp(3 * gaussian(cells, 20, 0.75)),
}


def solve_with_pyamg(matrix: Any, cells: int) -> Field:
    """Solve by Ruge-Stüben multigrid with conjugate gradients, under our stopping rule."""
    preconditioner = pyamg.ruge_stuben_solver(matrix).aspreconditioner()
    u, status = cg(matrix, np.full(matrix.shape[0], cells**-2.0), rtol=TOLERANCE, M=preconditioner)
    if status:
        raise RuntimeError("pyamg did not converge")
    return np.pad(u.reshape(cells - 1, cells - 1), 1)


def compare(name: str, cells: int, rounds: int, others: list[str]) -> list[object]:
    kappa = FIELDS[name](cells)
    ours, report = bench_pde.solve(kappa, TOLERANCE, return_report=True)
    matrix = bench_pde.stiffness_matrix(kappa)

    def require_same(u: Field, solver: str) -> None:
        if bench_pde.mean_relative_error(u, ours) > 1e-6:
            raise RuntimeError(f"{solver} gives another solution")

    # PFMG gets the better of its Galerkin and its 5-point coarse operators.
    with_pfmg = partial(solve_with_pfmg, matrix, 2, TOLERANCE)
    kind = min((GALERKIN, NON_GALERKIN), key=lambda kind: with_pfmg(kind).seconds)
    own = theirs = np.inf
    for _ in range(rounds):
        own = min(own, timed(partial(bench_pde.solve, kappa, TOLERANCE))[1])
        pfmg = with_pfmg(kind)
        theirs = min(theirs, pfmg.seconds)
        require_same(pfmg.u, "PFMG")
    line = [
        name,
        cells,
        report.iterations,
        f"{1e3 * own:.3g} ms",
        pfmg.iterations,
        f"{theirs / own:.1f}",
    ]
    solvers: dict[str, Callable[[], Field]] = {
        "pyamg": partial(solve_with_pyamg, matrix, cells),
        "fenics": partial(bench_pde.solve_with_fenics, kappa, TOLERANCE),
    }
    for solver in others:
        # FEniCS's first call starts its interpreter and makes its mesh.
        u, seconds = min((timed(solvers[solver]) for _ in range(2)), key=lambda pair: pair[1])
        require_same(u, solver)
        line.append(f"{seconds / own:.0f}")
    return line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rounds", type=int, default=3, help="at 1280 cells; more on smaller grids"
    )
    parser.add_argument("--cells", type=int, nargs="+", default=[320, 1280])
    for solver in ("pyamg", "fenics"):
        parser.add_argument(f"--{solver}", action="store_true", help=f"time {solver} too")
    arguments = parser.parse_args()
    others = [solver for solver in ("pyamg", "fenics") if getattr(arguments, solver)]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, usable_cores()[-1:])
    with threadpool_limits(1):
        lines = [
            compare(name, cells, arguments.rounds * max(1280 // cells, 1), others)
            for cells in arguments.cells
            for name in FIELDS
        ]
    headers = ["Field", "Cells", "Iterations", "Time", "PFMG's iterations", "PFMG / ours"]
    print(processor())
    print(
        tabulate(lines, [*headers, *(f"{solver} / ours" for solver in others)], tablefmt="github")
    )


if __name__ == "__main__":
    main()
