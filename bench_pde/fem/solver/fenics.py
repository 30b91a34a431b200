"""The FEniCS back end, which runs in this process or under an interpreter that has dolfin."""

import functools
import importlib.util
import os
import shutil
import subprocess
import tempfile
import threading
import weakref
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import positive
from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.fem.boundary import Conditions, as_boundary
from bench_pde.fem.grid import Field, as_dimension, nodal_array
from bench_pde.fem.load import SourceTerm, as_term
from bench_pde.fem.omitted_dimension import has_cubic_axes
from bench_pde.fem.operator import as_coefficient
from bench_pde.fem.solver import fenics_solver
from bench_pde.fem.solver.fenics_solver import HEADER

INTERPRETER_VARIABLE = "BENCH_PDE_FENICS_PYTHON"
_FIND_DOLFIN = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('dolfin'))"

_servers = threading.local()
_in_process = threading.Lock()


def _environment() -> dict[str, str]:
    """Return our environment variables, without those that would expose our Python packages."""
    inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONHOME")}
    return inherited | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def _activated(interpreter: str) -> list[str]:
    """Return the command that starts an interpreter within its conda environment, if it has one.

    dolfin's form compiler finds its C++ compiler and its libraries only by what activation sets.
    """
    prefix = Path(shutil.which(interpreter) or interpreter).absolute().parent.parent
    if not (prefix / "conda-meta").is_dir():
        return [interpreter]
    script = (
        'export CONDA_PREFIX="$0" PATH="$0/bin:$PATH"; '
        'export PKG_CONFIG_PATH="$0/lib/pkgconfig${PKG_CONFIG_PATH:+:$PKG_CONFIG_PATH}"; '
        'activate() { for file in "$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do '
        '[ ! -f "$file" ] || source "$file"; done; }; activate >&2 </dev/null; exec "$@"'
    )
    return ["bash", "-c", script, str(prefix), interpreter]


@functools.cache
def _has_dolfin(interpreter: str) -> bool:
    try:
        command = [interpreter, "-c", _FIND_DOLFIN]
        return not subprocess.run(command, capture_output=True, env=_environment()).returncode
    except OSError:
        return False


def require_fenics() -> str | None:
    """Check that FEniCS is installed, and return the Python interpreter that can import it.

    The result is None if this interpreter can import dolfin itself. If no interpreter can, the
    function raises UsageError, whose message says how to install dolfin.
    """
    named = os.environ.get(INTERPRETER_VARIABLE)
    if not named and importlib.util.find_spec("dolfin"):
        return None
    interpreter = named or "/usr/bin/python3"
    if not _has_dolfin(interpreter):
        raise UsageError(
            f"FEniCS is not available: {interpreter} cannot import dolfin. On Debian or Ubuntu, "
            "run 'sudo apt-get install python3-dolfin'. On other Linux and on macOS, install "
            f"conda-forge's 'fenics-dolfin', and set {INTERPRETER_VARIABLE} to that environment's "
            "python. Windows has no build of it: use WSL there."
        )
    return interpreter


class _Server:
    """A process of another interpreter, which keeps its meshes and forms between solves."""

    def __init__(self, interpreter: str) -> None:
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        # runpy keeps the script's folder, with our fenics.py, off that interpreter's path.
        script = f"import runpy; runpy.run_path({fenics_solver.__file__!r}, run_name='__main__')"
        self.process = subprocess.Popen(
            [*_activated(interpreter), "-c", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=_environment(),
        )
        weakref.finalize(self, self.process.communicate)

    def solve(self, fields: Field, fixed: tuple[int, ...], tolerance: float) -> Field | None:
        """Have the process run `fenics_solver.solve`, and return that function's result."""
        requests, replies = self.process.stdin, self.process.stdout
        assert requests and replies
        kappa = fields[0]
        try:
            requests.write(HEADER.pack(len(kappa) - 1, tolerance, *fixed) + fields.tobytes())
            requests.flush()
            reply = replies.read(1 + kappa.nbytes)
        except BrokenPipeError:
            reply = b""
        if len(reply) < 1 + kappa.nbytes:
            self.process.wait()
            self.log.seek(0)
            raise RuntimeError(f"FEniCS stopped: {self.log.read()[-600:].decode(errors='replace')}")
        u = np.frombuffer(reply, offset=1).reshape(kappa.shape)
        return u.copy() if reply[0] else None


def solve_with_fenics(
    kappa: ArrayLike,
    tolerance: float = 1e-10,
    *,
    source: SourceTerm = 1.0,
    boundary: Conditions = None,
    dimension: int = 2,
) -> Field:
    """Solve the equation as `solve` does, but with FEniCS (dolfin) and GMRES.

    Parameters
    ----------
    kappa
        The positive nodal values of the coefficient, of shape (n+1, n+1).
    tolerance
        The bound on the relative preconditioned residual.
    source
        The source f, as a number, as nodal values, or as a function that takes the number of cells
        and returns nodal values.
    boundary
        The boundary conditions, in the form that `bench_pde.solve` takes. By default, u = 0 on the
        whole boundary.
    dimension
        The number of axes of kappa. This back end solves only on the square, so it refuses 3.
    """
    if as_dimension(dimension) == 3 or has_cubic_axes(nodal_array(kappa, "kappa").shape):
        raise UsageError("the FEniCS back end does not solve on a cube. Use bench_pde.solve there.")
    field, _, _ = as_coefficient(kappa)
    tolerance, interpreter = positive(tolerance, "tolerance"), require_fenics()
    sides = as_boundary(boundary).on(cells := len(field) - 1)
    middle, centred = sides.centred()
    fields = np.stack(np.broadcast_arrays(field, as_term(source, cells), centred.values(cells)))
    u: Field | None
    if interpreter is None:
        with _in_process:
            u = fenics_solver.solve(fields, sides.fixed, tolerance)
    else:
        if not hasattr(_servers, "current") or _servers.current.process.poll() is not None:
            _servers.current = _Server(interpreter)
        u = _servers.current.solve(fields, sides.fixed, tolerance)
    if u is None:
        raise ConvergenceError(f"GMRES in FEniCS did not converge to {tolerance:.1e}")
    return sides.impose(u + middle)
