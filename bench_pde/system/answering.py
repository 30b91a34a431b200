"""The code that runs in a child process: it answers its parent's calls, and reports progress.

Calls arrive on standard input. Answers are written between the lines of standard output, each
behind a marker.
"""

import base64
import gc
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from bench_pde.errors import Crashed

MARK = b"\0bench_pde\0"
_replies = 1
_last_report = 0.0
_validation_error: Callable[[], float] | None = None


def encoded(pickled: bytes) -> bytes:
    """Encode a pickled message as one line."""
    return base64.b64encode(pickled) + b"\n"


def decoded(line: bytes) -> Any:
    """Return the message in a line that `encoded` has made."""
    return pickle.loads(base64.b64decode(line))


def send(kind: str, value: object) -> None:
    """Send a message of this kind to the parent process."""
    with open(_replies, "wb", closefd=False) as pipe:
        pipe.write(MARK + encoded(pickle.dumps((kind, value))))


def is_answering() -> bool:
    """Return whether this process was started by bench_pde, to answer its parent's calls."""
    return _replies != 1


def report_progress(fraction: float) -> None:
    """Tell the parent which fraction of the work is done, at most twice a second."""
    global _last_report
    if time.monotonic() - _last_report > 0.5:
        _last_report = time.monotonic()
        with suppress(Exception):
            if _validation_error:
                send("validation", float(_validation_error()))
        send("progress", float(fraction))


def follow_validation(newest: Callable[[], float]) -> None:
    """Send the validation error that `newest` returns with every later report of progress.

    If `newest` raises an exception, that report has no validation error.
    """
    global _validation_error
    _validation_error = newest


def end_with_descendants(pid: int) -> None:
    """Kill a process and all its descendants. This works without process groups."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for member in (*process.children(recursive=True), process):
            with suppress(psutil.Error):
                member.kill()


def _end_with(parent: int) -> None:
    """Wait until the process `parent` has ended, and then kill this process and its descendants."""
    with suppress(psutil.Error):
        psutil.Process(parent).wait()
    end_with_descendants(os.getpid())


def main(*, is_forked: bool = False) -> None:
    """Adopt the parent's directory, import path and cores, and answer calls until they stop.

    When the parent ends, the fork server ends a forked process. Any other process watches its
    parent itself.
    """
    global _replies
    del sys.argv[1:]
    # Full garbage collections free nothing while PyTorch and numba load, but take a tenth of that
    # time.
    gc.set_threshold(*gc.get_threshold()[:2], 200)
    _replies, calls = os.dup(1), os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    parent, directory, sys.path[:], cores = decoded(calls.readline())
    os.chdir(directory)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)
    if not is_forked:
        threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    with suppress(OSError):  # When memory runs out, Linux should pick this process.
        Path("/proc/self/oom_score_adj").write_text("1000")
    for line in calls:
        try:
            function, arguments = decoded(line)
            send("returned", function(*arguments))
        except Exception as error:
            # The parent must not import a user's code to read its exception.
            is_known = type(error).__module__ in ("builtins", "bench_pde.errors")
            send("raised", error if is_known else Crashed(f"{type(error).__name__}: {error}"))
