"""Starts every child process, so that a model's crash or memory use affects only its own job.

On Linux, a server that has loaded the libraries forks the process (`fork_server.py`). Elsewhere,
the process is a new interpreter. On macOS, Apple's GPU does not work after a fork, and the server
would not notice that its caller has hung up. Python's own fork server is not suitable, because it
needs a `__main__` guard and has one environment for all jobs.

The process answers calls until it is closed or its parent ends (`answering.py`). Only bench_pde's
own code writes to the pipes, so nothing that a user supplies is unpickled.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle

from bench_pde.errors import Crashed, Terminated
from bench_pde.system.allowance import usable_cores
from bench_pde.system.answering import MARK, decoded, encoded, end_with_descendants
from bench_pde.system.devices import confinement

Result = TypeVar("Result")

# Libraries lists what a server loads before it forks: modules to import, or a "module:function" to
# call.
Libraries = tuple[str, ...]
NUMERICAL: Libraries = ("bench_pde.runner.job.steps:preload", "bench_pde.data.generated")
WITH_TORCH: Libraries = (*NUMERICAL, "bench_pde.models.torch_baseline", "torch._dynamo")
KEPT_SERVERS = 4
_THREAD_VARIABLES = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")]
# A shell changes these from one command to the next.
_SHELL_VARIABLES = ("_", "OLDPWD", "PWD", "SHLVL")
_servers: dict[object, tuple["subprocess.Popen[bytes]", socket.socket]] = {}
_servers_lock = threading.Lock()


@dataclass(frozen=True)
class Listener:
    """The callbacks for a child process's output and progress, and an event that cancels it."""

    on_output: Callable[[str], object] = print
    on_progress: Callable[[float], object] = float
    cancelled: threading.Event = field(default_factory=threading.Event)
    on_validation: Callable[[float], object] = float


SILENT = Listener(on_output=lambda _: None)


def environment(
    threads: int = 1, device: str | None = None, *, allows_tf32: bool = False
) -> dict[str, str]:
    """Return the environment variables for a new process with these threads and this device.

    A job's time must not depend on what started it. For example, Dask's nanny tells malloc to
    return memory at once, which slows every large array. Such variables are removed.
    """
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("MALLOC_") and name not in _SHELL_VARIABLES
    }
    # Apple's GPUs lack a few operators, so PyTorch is allowed to run those on the CPU.
    return (
        {"PYTORCH_ENABLE_MPS_FALLBACK": "1", "PYTHONHASHSEED": "0"}
        | inherited
        | {"PYTHONIOENCODING": "utf-8:backslashreplace"}
        | confinement(device, allows_tf32=allows_tf32)
        | dict.fromkeys([*_THREAD_VARIABLES, "VECLIB_MAXIMUM_THREADS"], str(threads))
    )


def _import_path() -> list[str]:
    """Return the import path for a child process, as absolute paths."""
    # The last entry is the folder that holds bench_pde, for a checkout that is not installed.
    paths = [*(Path(entry).absolute() for entry in sys.path), Path(__file__).parents[2]]
    return list(dict.fromkeys(map(str, paths)))


def _start_python(module: str, arguments: Libraries, **options: Any) -> "subprocess.Popen[bytes]":
    """Start a new interpreter that calls `module.main(*arguments)`. `options` go to Popen."""
    start = f"import sys; sys.path[:] = sys.argv[1:]; import {module} as m; m.main(*{arguments})"
    return subprocess.Popen(
        [sys.executable, "-Pu", "-c", start, *_import_path()],
        # These two options keep Ctrl-C from the child, on POSIX and on Windows, so that an
        # interrupt is never mistaken for a crash.
        start_new_session=os.name == "posix",
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        **options,
    )


def _can_fork() -> bool:
    return sys.platform == "linux" and hasattr(os, "fork")


def _request_fork(variables: dict[str, str], libraries: Libraries, pipes: list[int]) -> None:
    """Ask a fork server to fork a process on these pipes, and start the server if necessary.

    Libraries read the environment variables as they load, so each environment has its own server.
    """
    key = (tuple(sorted(variables.items())), libraries)
    with _servers_lock:
        server = _servers.pop(key, None)
        if not server or server[0].poll() is not None:
            our_end, server_end = socket.socketpair()
            with server_end:
                options = {"env": variables, "stdin": server_end, "stdout": subprocess.DEVNULL}
                server = (
                    _start_python("bench_pde.system.fork_server", libraries, **options),
                    our_end,
                )
        _servers[key] = server
        socket.send_fds(server[1], [b"."], pipes)
        if len(_servers) > KEPT_SERVERS:
            _servers.pop(next(iter(_servers)))[1].close()


def _crash(status: int) -> Crashed:
    """Return the exception for a process that ended with this exit status and without a result."""
    if status >= 0:
        return Crashed(f"the process exited with status {status} before it had a result")
    hint = ", as happens when memory runs out" if status == -9 else ""
    cause = f"the process was ended by signal {-status} ({signal.strsignal(-status)}){hint}"
    return Terminated(cause) if status == -signal.SIGTERM else Crashed(cause)


class Process:
    """A new process that has this process's working directory, import path and cores.

    Parameters
    ----------
    threads
        The number of threads that the numerical libraries use.
    listener
        The receiver of the process's output and progress. It can also cancel the process.
    device
        The device that the process may use. A numbered GPU is the only GPU that it sees, under the
        name "cuda:0". With "cpu" it sees no GPU, and with None it sees the same GPUs as its parent.
    libraries
        The libraries that are loaded before the process is forked. They are ignored for a GPU,
        because CUDA does not survive a fork.
    allows_tf32
        Whether the process's GPU may compute in TF32.
    """

    def __init__(
        self,
        threads: int,
        listener: Listener,
        device: str | None = None,
        libraries: Libraries = (),
        *,
        allows_tf32: bool = False,
    ) -> None:
        self._listener, self._closed, self._spawned = listener, threading.Event(), None
        (child_input, calls), (output, child_output) = os.pipe(), os.pipe()
        self._calls, self._output = os.fdopen(calls, "wb"), os.fdopen(output, "rb")
        # `close` cannot close the output, because another thread may still be reading it.
        weakref.finalize(self, self._output.close)
        variables = environment(threads, device, allows_tf32=allows_tf32)
        try:
            if _can_fork():
                preloaded = libraries if device in (None, "cpu") else ()
                _request_fork(variables, preloaded, [child_input, child_output])
            else:
                pipes = {"stdin": child_input, "stdout": child_output, "stderr": child_output}
                self._spawned = _start_python(
                    "bench_pde.system.answering", (), env=variables, **pipes
                )
        finally:
            os.close(child_input)
            os.close(child_output)
        self._send(cloudpickle.dumps((os.getpid(), Path.cwd(), _import_path(), usable_cores())))
        threading.Thread(target=self._end_when_cancelled, daemon=True).start()

    def _send(self, message: bytes) -> None:
        with suppress(OSError, ValueError):  # The process has ended, and its output says why.
            self._calls.write(encoded(message))
            self._calls.flush()

    def _end_when_cancelled(self) -> None:
        while not self._closed.wait(0.1):
            has_died = self._spawned and self._spawned.poll() is not None
            if has_died or self._listener.cancelled.is_set():
                self.close()

    def close(self) -> None:
        """End the process, together with any threads and processes that a model has left behind."""
        self._closed.set()
        with suppress(OSError):
            self._calls.close()
        if self._spawned:
            end_with_descendants(self._spawned.pid)

    def call(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Call function(*arguments) in the process, and return its result or raise its exception.

        Raises Crashed if the process dies, and CancelledError if the listener cancels it.
        """
        self._send(cloudpickle.dumps((function, arguments)))
        listener, status = self._listener, 1
        for line in self._output:
            text, marked, message = line.partition(MARK)
            if text.strip():
                listener.on_output(text.decode(errors="replace").rstrip())
            if not (marked and message.endswith(b"\n")):
                continue
            kind, value = decoded(message)
            if kind == "returned":
                return value  # type: ignore[no-any-return]
            if kind == "raised":
                raise value
            if kind == "ended":
                status = value
                break
            if kind == "progress":
                listener.on_progress(value)
            else:
                listener.on_validation(value)
        if listener.cancelled.is_set():
            raise CancelledError
        raise _crash(self._spawned.wait() if self._spawned else status)


def call_isolated(
    function: Callable[..., Result],
    *arguments: object,
    threads: int,
    listener: Listener,
    device: str | None = None,
    libraries: Libraries = (),
) -> Result:
    """Call function(*arguments) in a new `Process` with these settings, and return its result."""
    with closing(Process(threads, listener, device, libraries)) as process:
        return process.call(function, *arguments)
