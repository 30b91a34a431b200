"""A process that loads the libraries once, and forks a clean copy of itself for each request.

It runs no model and no user's code, starts no thread and never touches CUDA. Each request is the
two pipes of a `Process`. The server ends when its parent closes the socket that they come through.
"""

import gc
import os
import pkgutil
import select
import signal
import socket
import sys
import threading
import traceback
from contextlib import suppress
from typing import NoReturn

from bench_pde.system import answering

# With this, a library that asks on import whether there is a GPU does not start CUDA.
_HARMLESS_CHECK = "PYTORCH_NVML_BASED_CUDA_CHECK"


def _load(libraries: tuple[str, ...]) -> None:
    before = os.environ.get(_HARMLESS_CHECK)
    os.environ[_HARMLESS_CHECK] = "1"
    gc.disable()
    for name in libraries:
        with suppress(Exception):  # The job that needs it fails with the message.
            found = pkgutil.resolve_name(name)
            if callable(found):
                found()
    gc.freeze()
    gc.enable()
    if before is None:
        del os.environ[_HARMLESS_CHECK]


def _answer() -> NoReturn:
    try:
        os.setpgid(0, 0)
        answering.main(is_forked=True)
    except BaseException:
        traceback.print_exc()
    os._exit(1)


def _watch_over(child: int) -> NoReturn:
    """Say how the child ended. When it has, or its caller hangs up, end all that it started."""

    def end_group() -> None:
        with suppress(OSError):
            os.killpg(child, signal.SIGKILL)

    def end_on_hangup() -> None:
        calls = select.poll()
        calls.register(0, select.POLLHUP)
        calls.poll()
        end_group()

    # A batch system asks every process to end, and the caller must still hear that it did.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with suppress(OSError):
        os.setpgid(child, child)
    threading.Thread(target=end_on_hangup, daemon=True).start()
    _, status = os.waitpid(child, 0)
    end_group()
    with suppress(OSError):
        answering.send("ended", os.waitstatus_to_exitcode(status))
    os._exit(0)


def main(*libraries: str) -> None:
    """Load the libraries, and serve the socket on standard input."""
    _load(libraries)
    requests = socket.socket(fileno=sys.stdin.fileno())
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while pipes := socket.recv_fds(requests, 1, 2)[1]:
        is_child = not os.fork()
        if is_child:
            for pipe, stream in zip([*pipes, pipes[1]], (0, 1, 2), strict=True):
                os.dup2(pipe, stream)
        for pipe in pipes:
            os.close(pipe)
        if is_child:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            _watch_over(os.fork() or _answer())
    os._exit(0)
