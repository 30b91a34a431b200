"""Calling a function in a fresh process, so that a model's crash or memory is its own.

The process is started anew, never forked, which CUDA requires. It ends when its parent does.
Only this module's two halves talk over the pipe: nothing that a user hands us is unpickled.
"""

import base64
import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import psutil

from bench_pde.machine.devices import confinement

Result = TypeVar("Result")

_MARK = b"\0bench_pde\0"
_THREAD_VARIABLES = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")] + [
    "VECLIB_MAXIMUM_THREADS"
]
_KILL = getattr(signal, "SIGKILL", 9)
_last_report = 0.0
_replies = 1
_validation_error: Callable[[], float] | None = None


class Crashed(Exception):
    """The process ended without a result."""


class Terminated(Crashed):
    """Something outside asked it to end, as a batch system does when time is up."""


@dataclass(frozen=True)
class Listener:
    """Where a process's printed lines and progress go, and the event that ends it early."""

    on_output: Callable[[str], object] = print
    on_progress: Callable[[float], object] = float
    cancelled: threading.Event = field(default_factory=threading.Event)
    on_validation: Callable[[float], object] = float


SILENT = Listener(on_output=lambda _: None)


def _cause(status: int) -> str:
    if status >= 0:
        return f"the process exited with status {status} before it had a result"
    hint = ", as happens when memory runs out" if -status == _KILL else ""
    return f"the process was ended by signal {-status} ({signal.strsignal(-status)}){hint}"


def _environment(threads: int, device: str) -> dict[str, str]:
    """A job's time must not depend on what started it.

    Dask's nanny, for one, tells malloc to return memory at once, which slows every large array.
    """
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")
    }
    # Apple's GPUs lack a few operators, which torch may then run on the CPU.
    return (
        {"PYTORCH_ENABLE_MPS_FALLBACK": "1", "PYTHONHASHSEED": "0"}
        | inherited
        | {"PYTHONIOENCODING": "utf-8:backslashreplace"}
        | confinement(device)
        | dict.fromkeys(_THREAD_VARIABLES, str(threads))
    )


def _end_with_descendants(pid: int) -> None:
    """Or a model's own subprocesses would keep the pipe open."""
    with suppress(ProcessLookupError, PermissionError, psutil.Error):
        if hasattr(os, "killpg"):
            os.killpg(pid, _KILL)
            return
        process = psutil.Process(pid)
        for one in (*process.children(recursive=True), process):
            with suppress(psutil.Error):
                one.kill()


def call_isolated(
    function: Callable[..., Result],
    *arguments: object,
    threads: int,
    listener: Listener,
    device: str = "cpu",
) -> Result:
    """Return function(*arguments), raise its exception, or raise Crashed.

    A numbered GPU as `device` is the only one that the process sees: there, it is "cuda:0".
    """
    # The last is the folder that holds bench_pde, for a checkout that is not installed.
    paths = [*(str(Path(entry).absolute()) for entry in sys.path), str(Path(__file__).parents[2])]
    start = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as m; m.serve()"
    process = subprocess.Popen(
        [sys.executable, "-Pu", "-c", start, *dict.fromkeys(paths)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=_environment(threads, device),
        # Either keeps Ctrl-C from it, so that an interrupt is never taken for a crash.
        start_new_session=hasattr(os, "killpg"),
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    assert process.stdin and process.stdout

    def end_when_due() -> None:
        while process.poll() is None and not listener.cancelled.wait(0.1):
            pass
        _end_with_descendants(process.pid)

    threading.Thread(target=end_when_due, daemon=True).start()
    with process, ExitStack() as leaving:
        with suppress(BrokenPipeError):
            pickle.dump((os.getpid(), function, arguments), process.stdin)
            process.stdin.flush()
        for line in process.stdout:
            text, marked, message = line.partition(_MARK)
            if text.strip():
                listener.on_output(text.decode(errors="replace").rstrip())
            if marked and message.endswith(b"\n"):
                kind, value = pickle.loads(base64.b64decode(message))
                if kind in ("raised", "returned"):
                    # It would wait for whatever threads a model has left behind.
                    leaving.callback(_end_with_descendants, process.pid)
                if kind == "raised":
                    raise value
                if kind == "returned":
                    return value  # type: ignore[no-any-return]
                (listener.on_progress if kind == "progress" else listener.on_validation)(value)
    if listener.cancelled.is_set():
        raise CancelledError
    raise (Terminated if process.returncode == -signal.SIGTERM else Crashed)(
        _cause(process.returncode)
    )


def _send(kind: str, value: Any) -> None:
    with open(_replies, "wb", closefd=False) as pipe:
        pipe.write(_MARK + base64.b64encode(pickle.dumps((kind, value))) + b"\n")


def report_progress(fraction: float) -> None:
    """In the isolated process: tell the parent, at most a few times a second."""
    global _last_report
    if time.monotonic() - _last_report > 0.5:
        _last_report = time.monotonic()
        with suppress(Exception):
            if _validation_error:
                _send("validation", float(_validation_error()))
        _send("progress", float(fraction))


def follow_validation(newest: Callable[[], float]) -> None:
    """From now on, progress goes with the validation error that this gives, unless it raises."""
    global _validation_error
    _validation_error = newest


def serve() -> None:
    global _replies
    del sys.argv[1:]
    # Full collections free nothing while torch and numba load, and take a tenth of that time.
    gc.set_threshold(*gc.get_threshold()[:2], 200)
    _replies, lifeline = os.dup(1), os.dup(0)
    parent, function, arguments = pickle.load(sys.stdin.buffer)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def end_with_parent() -> None:
        if hasattr(os, "killpg"):
            os.read(lifeline, 1)
        else:  # On Windows, a pending read of the pipe would block other uses of it.
            with suppress(psutil.Error):
                psutil.Process(parent).wait()
        _end_with_descendants(os.getpid())

    threading.Thread(target=end_with_parent, daemon=True).start()
    with suppress(OSError):  # When memory runs out, Linux should pick this process.
        Path("/proc/self/oom_score_adj").write_text("1000")
    try:
        _send("returned", function(*arguments))
    except Exception as error:
        # The parent must not import a user's code to read its exception.
        is_known = type(error).__module__ in ("builtins", "bench_pde.errors")
        _send("raised", error if is_known else Crashed(f"{type(error).__name__}: {error}"))
