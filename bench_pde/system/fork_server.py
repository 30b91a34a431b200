"""A process that loads the libraries once, and forks a clean copy of itself for each request.

The server runs no model and no user's code, starts no thread, and never touches CUDA. A request
consists of the two pipes of a `Process`, which arrive through a socket. The server ends when its
parent closes that socket.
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

# With this variable, a library that looks for a GPU when it is imported does not start CUDA.
_HARMLESS_CHECK = "PYTORCH_NVML_BASED_CUDA_CHECK"


def _load(libraries: tuple[str, ...]) -> None:
    """Import each module, or call each "module:function", so that forks need not do it again."""
    before = os.environ.get(_HARMLESS_CHECK)
    os.environ[_HARMLESS_CHECK] = "1"
    gc.disable()
    for name in libraries:
        # A job that needs a broken library will fail by itself, with the library's message.
        with suppress(Exception):
            loaded = pkgutil.resolve_name(name)
            if callable(loaded):
                loaded()
    gc.freeze()
    gc.enable()
    if before is None:
        del os.environ[_HARMLESS_CHECK]


def _answer() -> NoReturn:
    """Answer the caller in this forked process, in a new process group, and then exit."""
    try:
        os.setpgid(0, 0)
        answering.main(is_forked=True)
    except BaseException:
        traceback.print_exc()
    os._exit(1)


def _watch_over(child: int) -> NoReturn:
    """Wait for the process `child`, report its exit status to the caller, and exit.

    The child's whole process group is killed when the child ends, or when the caller hangs up.
    """

    def end_group() -> None:
        with suppress(OSError):
            os.killpg(child, signal.SIGKILL)

    def end_on_hangup() -> None:
        calls = select.poll()
        calls.register(0, select.POLLHUP)
        calls.poll()
        end_group()

    # A batch system sends SIGTERM to every process. This process must survive it, to tell the
    # caller how the child ended.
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
            if worker := os.fork():
                _watch_over(worker)
            else:
                _answer()
    os._exit(0)
