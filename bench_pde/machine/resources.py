"""Cores and GPUs that one job has to itself, agreed between processes through lock files."""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from bench_pde.errors import UsageError, choose
from bench_pde.machine.timing import usable_cores


def gpu_count() -> int:
    import torch

    return torch.cuda.device_count()


def check_device(name: str, *, local: bool = True) -> str:
    """ "cpu", "cuda" or "cuda:N". Only a local run can tell whether the GPU is there."""
    numbered = re.fullmatch(r"cuda:([0-9]{1,3})", name.lower())
    device = (
        f"cuda:{int(numbered[1])}"
        if numbered
        else choose("device", name, ("cpu", "cuda", "cuda:0"))
    )
    if device != "cpu" and local and gpu_count() <= (int(numbered[1]) if numbered else 0):
        raise UsageError(
            f"device '{device}' is not available: torch finds {gpu_count()} CUDA devices here. "
            "Use --device cpu, or install a CUDA build of torch."
        )
    return device


def _try_lock(stack: ExitStack, name: str) -> bool:
    folder = Path(tempfile.gettempdir()) / f"bench_pde-locks-{getattr(os, 'getuid', int)()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    with suppress(Timeout):
        stack.enter_context(FileLock(folder / re.sub(r"\W", "-", name), timeout=0))
        return True
    return False


@contextmanager
def claim_cores(count: int) -> Iterator[bool]:
    """Pin this thread, and what it starts, to free cores. Yields whether there were enough.

    It never waits, since another run may hold its cores for days.
    """
    available = usable_cores()
    with ExitStack() as stack:
        claimed: list[int] = []
        for core in reversed(available):
            if len(claimed) < count and _try_lock(stack, f"core-{core}"):
                claimed.append(core)
        if len(claimed) == count and hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, claimed)
            stack.callback(os.sched_setaffinity, 0, available)
        yield len(claimed) == count


@contextmanager
def claim_device(device: str, cancelled: threading.Event) -> Iterator[str]:
    """Wait for a free GPU, and yield its name. The CPU needs no claim."""
    if check_device(device) == "cpu":
        yield device
        return
    numbers = range(gpu_count()) if device == "cuda" else [int(device.removeprefix("cuda:"))]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    with ExitStack() as stack:
        while True:
            for number in numbers:
                if _try_lock(stack, f"gpu-{visible.split(',')[number] if visible else number}"):
                    yield f"cuda:{number}"
                    return
            if cancelled.wait(0.2):
                raise CancelledError
