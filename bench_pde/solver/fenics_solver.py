"""The Darcy solve in FEniCS. Run as a script, it serves solves over its standard streams.

It imports nothing from bench_pde, because dolfin's interpreter may have only its own numpy.
A request is HEADER (cells, tolerance) and kappa; a reply is HEADER (cells, 1 if converged) and u.
"""

import functools
import os
import struct
import sys
from typing import Any

import numpy as np

HEADER = struct.Struct("<qd")


@functools.lru_cache(maxsize=2)
def _discretise(cells: int) -> tuple[Any, ...]:
    import dolfin

    dolfin.set_log_level(dolfin.LogLevel.ERROR)
    mesh = dolfin.UnitSquareMesh(dolfin.MPI.comm_self, cells, cells, "right")
    space = dolfin.FunctionSpace(mesh, "P", 1)
    nodes = tuple(np.rint(space.tabulate_dof_coordinates() * cells).astype(int).T)
    kappa, u, v = dolfin.Function(space), dolfin.TrialFunction(space), dolfin.TestFunction(space)
    assembler = dolfin.SystemAssembler(
        kappa * dolfin.inner(dolfin.grad(u), dolfin.grad(v)) * dolfin.dx,
        dolfin.Constant(1) * v * dolfin.dx,
        dolfin.DirichletBC(space, dolfin.Constant(0), "on_boundary"),
    )
    return nodes, kappa, assembler


def solve(kappa: Any, tolerance: float) -> Any:
    """GMRES with algebraic multigrid: (n+1, n+1) -> (n+1, n+1), or None if it does not converge."""
    import dolfin

    nodes, coefficient, assembler = _discretise(len(kappa) - 1)
    coefficient.vector().set_local(kappa[nodes])
    coefficient.vector().apply("insert")
    matrix = dolfin.PETScMatrix(dolfin.MPI.comm_self)
    load, solution = (dolfin.PETScVector(dolfin.MPI.comm_self) for _ in range(2))
    assembler.assemble(matrix, load)
    solver = dolfin.PETScKrylovSolver("gmres", "hypre_amg")
    solver.parameters["relative_tolerance"] = tolerance
    solver.parameters["absolute_tolerance"] = 0.0
    solver.parameters["maximum_iterations"] = 1000
    try:
        solver.solve(matrix, solution, load)
    except RuntimeError:
        return None
    u = np.zeros(kappa.shape)
    u[nodes] = solution.get_local()
    u[[0, -1], :] = u[:, [0, -1]] = 0
    return u


def serve() -> None:
    # dolfin and its compiler print to standard output, so replies get a copy of their own.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while header := sys.stdin.buffer.read(HEADER.size):
        cells, tolerance = HEADER.unpack(header)
        kappa = np.frombuffer(sys.stdin.buffer.read(8 * (cells + 1) ** 2))
        u = solve(kappa.reshape(cells + 1, cells + 1), tolerance)
        replies.write(HEADER.pack(cells, u is not None))
        replies.write((kappa if u is None else u).tobytes())
        replies.flush()


if __name__ == "__main__":
    serve()
