"""Reserves cores and GPUs for one job. Processes agree on them through lock files."""

import itertools
import os
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress

from filelock import Timeout

from bench_pde.system.allowance import physical_cores, usable_cores
from bench_pde.system.devices import check_device, device_identity, devices_meant
from bench_pde.system.files import file_lock, private_temporary_folder


def _try_lock(stack: ExitStack, name: str) -> bool:
    """Take the lock with this name until `stack` closes, and return whether it was free."""
    folder = private_temporary_folder("locks")
    with suppress(Timeout):
        stack.enter_context(file_lock(folder / re.sub(r"\W", "-", name), timeout=0))
        return True
    return False


@contextmanager
def claim_cores(count: int) -> Iterator[bool]:
    """Pin this thread and its children to `count` free cores, and yield whether there were enough.

    The function never waits, because another run may hold its cores for days.
    """
    available = usable_cores()
    with ExitStack() as stack:
        claimed: list[list[int]] = []
        for core in reversed(physical_cores()):
            if len(claimed) < count and _try_lock(stack, f"core-{core[0]}"):
                claimed.append(core)
        if len(claimed) == count and hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, itertools.chain(*claimed))
            stack.callback(os.sched_setaffinity, 0, available)
        yield len(claimed) == count


@contextmanager
def claim_device(
    device: str, cancelled: threading.Event, on_waiting: Callable[[str], object] = print
) -> Iterator[str]:
    """Wait until one of the GPUs in `device` is free, reserve it, and yield its name.

    The CPU needs no reservation. Raises CancelledError if `cancelled` is set during the wait.
    """
    if check_device(device) == "cpu":
        yield device
        return
    identities = {gpu: device_identity(gpu) for gpu in devices_meant(device)}
    with ExitStack() as stack:
        for attempt in itertools.count():
            for gpu, identity in identities.items():
                if _try_lock(stack, f"gpu-{identity}"):
                    yield gpu
                    return
            if not attempt:
                on_waiting(f"waiting for another job to finish on {', '.join(identities)}")
            if cancelled.wait(0.2):
                raise CancelledError
