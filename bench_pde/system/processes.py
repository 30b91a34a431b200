"""The one way to start a process, so that a model's crash or memory is its own.

On Linux, a server that has loaded the libraries forks the process (`fork_server.py`). Elsewhere it
is a new interpreter: on macOS, Apple's GPU does not work after a fork, and the server would not
notice that its caller has hung up. The process answers calls until it is closed or its parent ends
(`answering.py`). Only our own two halves talk over the pipes: nothing that a user hands us is
unpickled. Python's own fork server would not do, since it needs a `__main__` guard and has one
environment for all jobs.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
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

# What a server loads before it forks: modules, or "module:function" to call.
Libraries = tuple[str, ...]
NUMERICAL: Libraries = ("bench_pde.runner.job.steps:preload",)
WITH_TORCH: Libraries = (*NUMERICAL, "bench_pde.models.torch_baseline", "torch._dynamo")
KEPT_SERVERS = 4
_THREAD_VARIABLES = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")]
# A shell changes these from one command to the next.
_OF_THE_SHELL = ("_", "OLDPWD", "PWD", "SHLVL")
_servers: dict[object, tuple["subprocess.Popen[bytes]", socket.socket]] = {}
_servers_lock = threading.Lock()


@dataclass(frozen=True)
class Listener:
    """Where a process's printed lines and progress go, and the event that ends it early."""

    on_output: Callable[[str], object] = print
    on_progress: Callable[[float], object] = float
    cancelled: threading.Event = field(default_factory=threading.Event)
    on_validation: Callable[[float], object] = float


SILENT = Listener(on_output=lambda _: None)


def environment(
    threads: int = 1, device: str | None = None, *, allows_tf32: bool = False
) -> dict[str, str]:
    """Return the variables of a new process. A job's time must not depend on what started it.

    Dask's nanny, for one, tells malloc to return memory at once, which slows every large array.
    """
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("MALLOC_") and name not in _OF_THE_SHELL
    }
    # Apple's GPUs lack a few operators, which torch may then run on the CPU.
    return (
        {"PYTORCH_ENABLE_MPS_FALLBACK": "1", "PYTHONHASHSEED": "0"}
        | inherited
        | {"PYTHONIOENCODING": "utf-8:backslashreplace"}
        | confinement(device, allows_tf32=allows_tf32)
        | dict.fromkeys([*_THREAD_VARIABLES, "VECLIB_MAXIMUM_THREADS"], str(threads))
    )


def _import_path() -> list[str]:
    # The last is the folder that holds bench_pde, for a checkout that is not installed.
    paths = [*(Path(entry).absolute() for entry in sys.path), Path(__file__).parents[2]]
    return list(dict.fromkeys(map(str, paths)))


def _python(module: str, arguments: Libraries, **options: Any) -> "subprocess.Popen[bytes]":
    start = f"import sys; sys.path[:] = sys.argv[1:]; import {module} as m; m.main(*{arguments})"
    return subprocess.Popen(
        [sys.executable, "-Pu", "-c", start, *_import_path()],
        # Either keeps Ctrl-C from it, so that an interrupt is never taken for a crash.
        start_new_session=os.name == "posix",
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        **options,
    )


def _can_fork() -> bool:
    return sys.platform == "linux" and hasattr(os, "fork")


def _have_forked(variables: dict[str, str], libraries: Libraries, pipes: list[int]) -> None:
    """Libraries read the environment as they load, so each environment has its own server."""
    key = (tuple(sorted(variables.items())), libraries)
    with _servers_lock:
        found = _servers.pop(key, None)
        if not found or found[0].poll() is not None:
            ours, theirs = socket.socketpair()
            with theirs:
                options = {"env": variables, "stdin": theirs, "stdout": subprocess.DEVNULL}
                found = _python("bench_pde.system.fork_server", libraries, **options), ours
        _servers[key] = found
        socket.send_fds(found[1], [b"."], pipes)
        if len(_servers) > KEPT_SERVERS:
            _servers.pop(next(iter(_servers)))[1].close()


def _crash(status: int) -> Crashed:
    if status >= 0:
        return Crashed(f"the process exited with status {status} before it had a result")
    hint = ", as happens when memory runs out" if status == -9 else ""
    cause = f"the process was ended by signal {-status} ({signal.strsignal(-status)}){hint}"
    return Terminated(cause) if status == -signal.SIGTERM else Crashed(cause)


class Process:
    """A fresh process with this one's working directory, import path and cores.

    Parameters
    ----------
    threads
        How many the numerical libraries use.
    listener
        Takes what it prints and reports, and may cancel it.
    device
        A numbered GPU is the only one that it sees. There, it is "cuda:0". With "cpu" it sees no
        GPU, and with None it sees those that this process does.
    libraries
        What is loaded before it is forked. A process for a GPU gets none: CUDA survives no fork.
    allows_tf32
        Whether its GPU may compute in TF32.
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
        (their_input, calls), (output, their_output) = os.pipe(), os.pipe()
        self._calls, self._output = os.fdopen(calls, "wb"), os.fdopen(output, "rb")
        variables = environment(threads, device, allows_tf32=allows_tf32)
        try:
            if _can_fork():
                preloaded = libraries if device in (None, "cpu") else ()
                _have_forked(variables, preloaded, [their_input, their_output])
            else:
                pipes = {"stdin": their_input, "stdout": their_output, "stderr": their_output}
                self._spawned = _python("bench_pde.system.answering", (), env=variables, **pipes)
        finally:
            os.close(their_input)
            os.close(their_output)
        self._send(cloudpickle.dumps((os.getpid(), Path.cwd(), _import_path(), usable_cores())))
        threading.Thread(target=self._end_when_cancelled, daemon=True).start()

    def _send(self, message: bytes) -> None:
        with suppress(OSError, ValueError):  # It has ended, and its output says why.
            self._calls.write(encoded(message))
            self._calls.flush()

    def _end_when_cancelled(self) -> None:
        while not self._closed.wait(0.1):
            has_died = self._spawned and self._spawned.poll() is not None
            if has_died or self._listener.cancelled.is_set():
                self.close()

    def close(self) -> None:
        """End it, with whatever threads and processes a model has left behind."""
        self._closed.set()
        with suppress(OSError):
            self._calls.close()
        if self._spawned:
            end_with_descendants(self._spawned.pid)

    def call(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Return function(*arguments) from there, raise its exception, or raise Crashed."""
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
            (listener.on_progress if kind == "progress" else listener.on_validation)(value)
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
    """Make one call in a `Process` with these settings."""
    with closing(Process(threads, listener, device, libraries)) as process:
        return process.call(function, *arguments)
