"""Calling a function in a fresh process, so that a model's crash or memory is its own.

The process is started anew, never forked, which CUDA requires. It ends when its parent does.
Only this module's two halves talk over the pipe: nothing that a user hands us is unpickled.
"""

import base64
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")

_MARK = b"\0bench_pde\0"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_last_report = 0.0
_replies = 1


class Crashed(Exception):
    """The process ended without a result."""


@dataclass(frozen=True)
class Listener:
    """Where a process's printed lines and progress go, and the event that ends it early."""

    on_output: Callable[[str], object] = print
    on_progress: Callable[[float], object] = float
    cancelled: threading.Event = field(default_factory=threading.Event)


def _cause(status: int) -> str:
    if status >= 0:
        return f"the process exited with status {status} before it had a result"
    hint = ", as happens when memory runs out" if status == -signal.SIGKILL else ""
    return f"the process was ended by signal {-status} ({signal.strsignal(-status)}){hint}"


def call_isolated(
    function: Callable[..., Result], *arguments: object, threads: int, listener: Listener
) -> Result:
    """Return function(*arguments), raise its exception, or raise Crashed."""
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads))
    # The folder that holds bench_pde, for a checkout that is not installed.
    paths = [*filter(None, sys.path), str(Path(__file__).parents[2])]
    environment["PYTHONPATH"] = os.pathsep.join(paths)
    process = subprocess.Popen(
        [sys.executable, "-Pu", "-c", f"import {__name__} as m; m.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=environment,
        start_new_session=True,
    )
    assert process.stdin and process.stdout

    def end_when_due() -> None:
        while process.poll() is None and not listener.cancelled.wait(0.1):
            pass
        # The whole group, or a model's own subprocesses would keep the pipe open.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)

    threading.Thread(target=end_when_due, daemon=True).start()
    with process:
        with suppress(BrokenPipeError):
            pickle.dump((function, arguments), process.stdin)
            process.stdin.flush()
        for line in process.stdout:
            text, marked, message = line.partition(_MARK)
            if text.strip():
                listener.on_output(text.decode(errors="replace").rstrip())
            if marked and message.endswith(b"\n"):
                kind, value = pickle.loads(base64.b64decode(message))
                if kind == "raised":
                    raise value
                if kind == "returned":
                    return value  # type: ignore[no-any-return]
                listener.on_progress(value)
    if listener.cancelled.is_set():
        raise CancelledError
    raise Crashed(_cause(process.returncode))


def _send(kind: str, value: Any) -> None:
    with open(_replies, "wb", closefd=False) as pipe:
        pipe.write(_MARK + base64.b64encode(pickle.dumps((kind, value))) + b"\n")


def report_progress(fraction: float) -> None:
    """In the isolated process: tell the parent, at most a few times a second."""
    global _last_report
    if time.monotonic() - _last_report > 0.5:
        _last_report = time.monotonic()
        _send("progress", float(fraction))


def serve() -> None:
    global _replies
    _replies, lifeline = os.dup(1), os.dup(0)
    function, arguments = pickle.load(sys.stdin.buffer)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def end_with_parent() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=end_with_parent, daemon=True).start()
    with suppress(OSError):  # When memory runs out, Linux should pick this process.
        Path("/proc/self/oom_score_adj").write_text("1000")
    try:
        _send("returned", function(*arguments))
    except Exception as error:
        _send("raised", error)
