"""PETSc's side of obstacle_speed.py, for the Python that has petsc4py. It imports no bench_pde.

Arguments: a file of nested problems, the file for the solution, and PETSc's options. It prints the
seconds and the Newton steps on the finest grid. Matrices and grids are made outside the clock.
"""

import sys
import time
from typing import Any

import numpy as np
import petsc4py

petsc4py.init(sys.argv[:1] + sys.argv[3:])
from petsc4py import PETSc  # noqa: E402

TOLERANCE, START_TOLERANCE = 1e-10, 1e-2


def solver_on(grid: Any, stored: Any, level: int, tolerance: float) -> Any:
    """Nodes on the boundary have rows of the identity."""
    csr = [stored[f"{name}{level}"] for name in ("indptr", "indices", "data")]
    matrix = PETSc.Mat().createAIJ([len(csr[0]) - 1] * 2, csr=csr)
    load, lower, upper = (grid.createGlobalVec() for _ in range(3))
    load.array, lower.array = stored[f"load{level}"], stored[f"obstacle{level}"]
    upper.set(PETSc.INFINITY)

    def residual(_: Any, u: Any, out: Any) -> None:
        matrix.mult(u, out)
        out.axpy(-1, load)

    snes = PETSc.SNES().create()
    snes.setDM(grid)
    snes.setType("vinewtonrsls")
    snes.setFunction(residual, grid.createGlobalVec())
    snes.setJacobian(lambda *_: None, matrix)
    snes.setVariableBounds(lower, upper)
    snes.setTolerances(rtol=0, atol=tolerance * load.norm(), stol=0, max_it=200)
    snes.setFromOptions()
    return snes


def main() -> None:
    stored = np.load(sys.argv[1])
    grids = [PETSc.DMDA().create([int(stored["cells"][0]) + 1] * 2, stencil_type="star")]
    while len(grids) < len(stored["cells"]):
        grids.append(grids[-1].refine())
    tolerances = [*[START_TOLERANCE] * (len(grids) - 1), TOLERANCE]
    solvers = [solver_on(grid, stored, k, tolerances[k]) for k, grid in enumerate(grids)]
    finer = [grids[k].createInterpolation(grids[k + 1])[0] for k in range(len(grids) - 1)]
    fields = [grid.createGlobalVec() for grid in grids]
    started = time.perf_counter()
    for k, (snes, u) in enumerate(zip(solvers, fields, strict=True)):
        if k:
            finer[k - 1].mult(fields[k - 1], u)
        snes.solve(None, u)
    seconds = time.perf_counter() - started
    np.save(sys.argv[2], u.array)
    print(seconds if snes.getConvergedReason() > 0 else np.inf, snes.getIterationNumber())


if __name__ == "__main__":
    main()
