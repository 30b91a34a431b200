"""Inside a process of its own: answering its parent's calls, and reporting progress.

Calls come on standard input. Answers go between the lines of standard output, behind a mark.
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
    """Write a message as one line."""
    return base64.b64encode(pickled) + b"\n"


def decoded(line: bytes) -> Any:
    """Read such a line."""
    return pickle.loads(base64.b64decode(line))


def send(kind: str, value: object) -> None:
    """Tell the parent something."""
    with open(_replies, "wb", closefd=False) as pipe:
        pipe.write(MARK + encoded(pickle.dumps((kind, value))))


def report_progress(fraction: float) -> None:
    """Tell the parent how much is done, at most a few times a second."""
    global _last_report
    if time.monotonic() - _last_report > 0.5:
        _last_report = time.monotonic()
        with suppress(Exception):
            if _validation_error:
                send("validation", float(_validation_error()))
        send("progress", float(fraction))


def follow_validation(newest: Callable[[], float]) -> None:
    """From now on, progress goes with the validation error that this gives, unless it raises."""
    global _validation_error
    _validation_error = newest


def end_with_descendants(pid: int) -> None:
    """Kill a process and all that it has started, where there are no process groups."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for one in (*process.children(recursive=True), process):
            with suppress(psutil.Error):
                one.kill()


def _end_with(parent: int) -> None:
    with suppress(psutil.Error):
        psutil.Process(parent).wait()
    end_with_descendants(os.getpid())


def main(*, is_forked: bool = False) -> None:
    """Take the parent's surroundings, and answer until it stops calling.

    A forked process is ended by the fork server when its parent ends. Any other watches for that.
    """
    global _replies
    del sys.argv[1:]
    # Full collections free nothing while torch and numba load, and take a tenth of that time.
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
