"""The Darcy solve in FEniCS. Run as a script, it serves solves over its standard streams.

It imports nothing from bench_pde, because dolfin's interpreter may have only its own NumPy. A
request is a HEADER, with the cells, the tolerance and which sides are fixed, followed by the fields
that `solve` takes. A reply is one byte, which is 1 if the solve converged, followed by u.
"""

import functools
import itertools
import os
import struct
import sys
from typing import Any

import numpy as np

HEADER = struct.Struct("<qd4B")


@functools.lru_cache(maxsize=2)
def _discretise(cells: int, fixed: tuple[int, ...]) -> tuple[Any, ...]:
    """Build the mesh and the forms for one grid with Dirichlet values on the `fixed` sides.

    Returns the grid indices of the degrees of freedom, the functions for kappa, the source and the
    Dirichlet values, and the assembler that reads those functions.
    """
    import dolfin

    dolfin.set_log_level(dolfin.LogLevel.ERROR)
    mesh = dolfin.UnitSquareMesh(dolfin.MPI.comm_self, cells, cells, "right")
    space = dolfin.FunctionSpace(mesh, "P", 1)
    nodes = tuple(np.rint(space.tabulate_dof_coordinates() * cells).astype(int).T)
    kappa, u, v = dolfin.Function(space), dolfin.TrialFunction(space), dolfin.TestFunction(space)
    source, values = dolfin.Function(space), dolfin.Function(space)
    places = ("near(x[0], 0)", "near(x[0], 1)", "near(x[1], 0)", "near(x[1], 1)")
    known = " || ".join(itertools.compress(places, fixed))
    assembler = dolfin.SystemAssembler(
        kappa * dolfin.inner(dolfin.grad(u), dolfin.grad(v)) * dolfin.dx,
        source * v * dolfin.dx,
        dolfin.DirichletBC(space, values, f"on_boundary && ({known})"),
    )
    return nodes, (kappa, source, values), assembler


def solve(fields: Any, fixed: tuple[int, ...], tolerance: float) -> Any:
    """Solve by GMRES with algebraic multigrid, and return u, or None if GMRES does not converge.

    `fields` holds kappa, the source and the Dirichlet values, with the shape (3, n+1, n+1).
    """
    import dolfin

    nodes, functions, assembler = _discretise(fields.shape[-1] - 1, fixed)
    for function, field in zip(functions, fields, strict=True):
        function.vector().set_local(field[nodes])
        function.vector().apply("insert")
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
    u = np.zeros(fields.shape[1:])
    u[nodes] = solution.get_local()
    return u


def serve() -> None:
    """Answer the requests on standard input until it closes."""
    # dolfin and its compiler print to standard output, so replies get a copy of their own.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while header := sys.stdin.buffer.read(HEADER.size):
        cells, tolerance, *fixed = HEADER.unpack(header)
        fields = np.frombuffer(sys.stdin.buffer.read(24 * (cells + 1) ** 2)).reshape(
            3, cells + 1, -1
        )
        u = solve(fields, tuple(fixed), tolerance)
        replies.write(bytes([u is not None]) + (fields[0] if u is None else u).tobytes())
        replies.flush()


if __name__ == "__main__":
    serve()
