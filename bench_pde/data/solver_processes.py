"""The processes in which a problem's own solver runs.

A user's solver may hold Python's interpreter lock, crash, or start threads and processes of its
own. So it never runs in the user's process. Each solve goes to a helper process, which is kept on
one core together with all that it starts. Helpers stay alive between solves, since loading a
solver's libraries can take longer than solving.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import psutil

from bench_pde.errors import UsageError
from bench_pde.system.allowance import physical_cores
from bench_pde.system.claims import claim_cores
from bench_pde.system.processes import Listener, Process, environment

Result = TypeVar("Result")

LIBRARIES = ("bench_pde.data.own_solver",)

_idle: list["_Helper"] = []
_cores_in_use: list[list[int]] = []
_lock = threading.Lock()
_thread = threading.local()
# In a helper process, the cores on which it was last told to stay.
_pinned_to: list[int] = []


class _Relay(threading.Event):
    """An event that is set whenever the event of the helper's present caller is set."""

    caller: threading.Event | None = None

    def is_set(self) -> bool:
        return bool(self.caller and self.caller.is_set())


class _Helper:
    """One helper process, with the working directory and the environment in which it started."""

    def __init__(self, surroundings: object) -> None:
        self.surroundings, self.cancelled = surroundings, _Relay()
        self.process = Process(1, Listener(cancelled=self.cancelled), libraries=LIBRARIES)


def _stay_on(cores: list[int]) -> None:
    """Move all threads of this process, and of the processes below it, onto these cores."""
    if cores == _pinned_to or not hasattr(os, "sched_setaffinity"):
        return
    _pinned_to[:] = cores
    this = psutil.Process()
    for process in (this, *this.children(recursive=True)):
        with suppress(psutil.Error, ProcessLookupError):  # It has ended meanwhile.
            for thread in process.threads():
                os.sched_setaffinity(thread.id, cores)


def _call_on(cores: list[int], call: Callable[[], Result]) -> Result:
    _stay_on(cores)
    return call()


def _take_helper() -> _Helper:
    """Return an idle helper that started in today's directory and environment, or a new one."""
    surroundings = (os.getpid(), Path.cwd(), environment())
    with _lock:
        while _idle:
            helper = _idle.pop()
            if helper.surroundings == surroundings:
                return helper
            helper.process.close()
    return _Helper(surroundings)


def close_idle_helpers() -> None:
    """End the helpers that are not solving, so that later solves load all their code anew."""
    with _lock:
        while _idle:
            _idle.pop().process.close()


@contextmanager
def _least_used_core() -> Iterator[list[int]]:
    """Yield the hardware threads of the usable core that the fewest of our threads have taken."""
    cores = physical_cores()
    # Different processes start their search at different cores.
    first = os.getpid() % len(cores)
    with _lock:
        core = min(cores[first:] + cores[:first], key=_cores_in_use.count)
        _cores_in_use.append(core)
    try:
        yield core
    finally:
        with _lock:
            _cores_in_use.remove(core)


@contextmanager
def on_one_core(cancelled: threading.Event | None = None) -> Iterator[None]:
    """Choose a core for this thread's calls of `call_helper`, which end once `cancelled` is set.

    The core is one that no other run has claimed, if there is such a core.
    """
    if getattr(_thread, "core", None):
        yield
        return
    with claim_cores(1), _least_used_core() as core:
        _thread.core, _thread.cancelled = core, cancelled
        try:
            yield
        finally:
            _thread.core = None


def call_helper(call: Callable[[], Result]) -> Result:
    """Return the result of a call that a helper process makes. Raise Crashed if the helper dies."""
    helper, is_sound = _take_helper(), False
    try:
        with on_one_core():
            helper.cancelled.caller = _thread.cancelled
            result: Result = helper.process.call(_call_on, _thread.core, call)
        is_sound = True
        return result
    except UsageError:  # The helper has answered, so it can take the next call.
        is_sound = True
        raise
    finally:
        helper.cancelled.caller = None
        if is_sound:
            with _lock:
                _idle.append(helper)
        else:
            helper.process.close()
