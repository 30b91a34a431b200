"""hypre's conjugate gradients with PFMG, on the square or the cube, through pfmg.c."""

import atexit
import ctypes
import os
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde import Field

MAX_ITERATIONS = 150
# These are hypre's numbers for PFMG's coarse operators, and for its smoothers.
GALERKIN, NON_GALERKIN = 0, 1
WEIGHTED_JACOBI, RED_BLACK = 1, 2


@dataclass(frozen=True)
class PfmgSolve:
    """A solution on all nodes, and what it took. The times are infinite if it did not converge."""

    u: Field
    iterations: int
    seconds: float
    cpu_seconds: float


@cache
def _library() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("pfmg.c"), f"{folder}/pfmg.so"
        flags = ["-O2", "-shared", "-fPIC", "-I/usr/include/hypre"]
        subprocess.run(["mpicc", *flags, str(source), "-o", built, "-lHYPRE"], check=True)
        # MPI runs as one process, with no daemon and no network.
        os.environ |= {
            "OMPI_MCA_ess_singleton_isolated": "1",
            "OMPI_MCA_btl": "self",
            "OMPI_MCA_pml": "ob1",
        }
        library = ctypes.CDLL(built, ctypes.RTLD_GLOBAL)
    atexit.register(library.finish)
    return library


def solve_with_pfmg(
    matrix: Any,
    dimension: int,
    tolerance: float,
    coarse_operator: int,
    smoother: int = WEIGHTED_JACOBI,
) -> PfmgSolve:
    """Solve for f = 1 and u = 0 on the boundary. Building hypre's matrix is not timed."""
    side, iterations = round(matrix.shape[0] ** (1 / dimension)), ctypes.c_int(MAX_ITERATIONS)
    distances = [0, *(side**axis for axis in range(dimension))]
    stencil = np.stack([np.pad(matrix.diagonal(-k), (k, 0)) for k in distances], axis=1)
    u, times = np.zeros((side,) * dimension), np.zeros(2)
    load = np.full(u.shape, float(side + 1) ** -dimension)
    arrays = (array.ctypes for array in (stencil, load, u, times))
    settings = (ctypes.c_double(tolerance), coarse_operator, smoother, ctypes.byref(iterations))
    _library().solve(dimension, side, *arrays, *settings)
    if iterations.value >= MAX_ITERATIONS:
        times[:] = np.inf
    return PfmgSolve(np.pad(u, 1), iterations.value, *times)
