"""Our solver against hypre's PFMG: one core, set-up included, to 1e-10, best of some rounds.

It needs hypre and mpicc, which Debian's libhypre-dev brings.
"""

import argparse
import atexit
import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyamg
from scipy.sparse.linalg import cg
from tabulate import tabulate
from threadpoolctl import threadpool_limits

import bench_pde
from bench_pde import Field
from bench_pde.fem.solver.one import solve_with_report
from bench_pde.results.provenance import processor
from bench_pde.system.allowance import usable_cores
from bench_pde.system.timing import timed

TOLERANCE = 1e-10
MAX_ITERATIONS = 150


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


@cache
def hypre() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("pfmg.c"), f"{folder}/pfmg.so"
        flags = ["-O2", "-shared", "-fPIC", "-I/usr/include/hypre"]
        subprocess.run(["mpicc", *flags, str(source), "-o", built, "-lHYPRE"], check=True)
        # One process, with no daemon and no network.
        os.environ |= {
            "OMPI_MCA_ess_singleton_isolated": "1",
            "OMPI_MCA_btl": "self",
            "OMPI_MCA_pml": "ob1",
        }
        library = ctypes.CDLL(built, ctypes.RTLD_GLOBAL)
    library.solve.restype = ctypes.c_double
    atexit.register(library.finish)
    return library


def solve_with_pfmg(matrix: Any, cells: int, coarse_operator: int) -> tuple[Field, int, float]:
    """The solution, the iterations and the seconds. Its matrix is built outside the clock."""
    side, iterations = cells - 1, ctypes.c_int(MAX_ITERATIONS)
    stencil = np.stack([np.pad(matrix.diagonal(-k), (k, 0)) for k in (0, 1, side)], axis=1)
    load, u = np.full(side**2, cells**-2.0), np.zeros((side, side))
    arrays = (array.ctypes for array in (stencil, load, u))
    settings = (ctypes.c_double(TOLERANCE), coarse_operator, ctypes.byref(iterations))
    seconds = hypre().solve(side, *arrays, *settings)
    return np.pad(u, 1), iterations.value, seconds if iterations.value < MAX_ITERATIONS else np.inf


def solve_with_pyamg(matrix: Any, cells: int) -> Field:
    """Ruge-Stüben with CG, under our stopping rule. Its matrix is assembled outside the clock."""
    preconditioner = pyamg.ruge_stuben_solver(matrix).aspreconditioner()
    u, status = cg(matrix, np.full(matrix.shape[0], cells**-2.0), rtol=TOLERANCE, M=preconditioner)
    if status:
        raise RuntimeError("pyamg did not converge")
    return np.pad(u.reshape(cells - 1, cells - 1), 1)


def compare(name: str, cells: int, rounds: int, others: list[str]) -> list[object]:
    kappa = FIELDS[name](cells)
    ours, matrix = solve_with_report(kappa, TOLERANCE), bench_pde.stiffness_matrix(kappa)

    def require_same(u: Field, solver: str) -> None:
        if bench_pde.mean_relative_error(u, ours.u) > 1e-6:
            raise RuntimeError(f"{solver} gives another solution")

    # PFMG gets the better of its Galerkin and its 5-point coarse operators.
    kind = min((0, 1), key=lambda kind: solve_with_pfmg(matrix, cells, kind)[2])
    own = theirs = np.inf
    for _ in range(rounds):
        own = min(own, timed(partial(bench_pde.solve, kappa, TOLERANCE))[1])
        u, iterations, seconds = solve_with_pfmg(matrix, cells, kind)
        theirs = min(theirs, seconds)
        require_same(u, "PFMG")
    line = [name, cells, ours.iterations, f"{1e3 * own:.3g} ms", iterations, f"{theirs / own:.1f}"]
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
