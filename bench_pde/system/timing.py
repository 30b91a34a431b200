"""Measures time and memory correctly, also on asynchronous devices and on busy machines."""

import os
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import psutil

from bench_pde.system.allowance import physical_cores, usable_cores

Result = TypeVar("Result")

PROCESS_STATUS = Path("/proc/self/status")


def synchronise(device: str) -> None:
    """Wait until the device has done all that was queued on it."""
    if device.startswith(("cuda", "mps")):
        import torch

        if device.startswith("mps"):
            torch.mps.synchronize()
        else:
            torch.cuda.synchronize(device)


def timed(job: Callable[[], Result], device: str = "cpu") -> tuple[Result, float]:
    """Call `job`, and return its result and the seconds until the device had finished it."""
    synchronise(device)
    started = time.perf_counter()
    result = job()
    synchronise(device)
    return result, time.perf_counter() - started


def least_seconds(
    job: Callable[[], object], device: str = "cpu", tries_again_below: float = 0.4
) -> float:
    """Return the shortest time of two or three calls of `job`, as an estimate of its cost.

    The first call warms the job up. The third is made only if the job takes less than
    `tries_again_below` seconds.
    """
    seconds = min(timed(job, device)[1] for _ in range(2))
    return min(seconds, timed(job, device)[1]) if seconds < tries_again_below else seconds


def peak_memory_bytes() -> int:
    """Return the largest amount of resident memory that this process has had."""
    with suppress(OSError, IndexError):
        # Unlike getrusage, this does not start from the parent's peak.
        return 1024 * int(PROCESS_STATUS.read_text().split("VmHWM:")[1].split()[0])
    with suppress(ImportError):
        import resource

        unit = 1 if platform.system() == "Darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    memory = psutil.Process().memory_info()
    return int(getattr(memory, "peak_wset", memory.rss))


def peak_device_bytes(device: str) -> int | None:
    """Return the peak memory that PyTorch has used on a GPU, or None for the CPU."""
    if not device.startswith(("cuda", "mps")):
        return None
    import torch

    # Apple's driver keeps all memory that it was once asked for, so its current use is its peak.
    return (
        torch.mps.driver_allocated_memory()
        if device == "mps"
        else torch.cuda.max_memory_allocated(device)
    )


class CoreWatch:
    """A watch that notices whether other processes compute on this process's cores."""

    # The kernel counts in ticks of 10 ms, so a very short interval cannot be judged.
    SLACK_SECONDS = 0.05
    TOLERATED_SHARE = 0.1

    def __init__(self) -> None:
        self._threads = int(os.environ.get("OMP_NUM_THREADS") or len(physical_cores()))
        self._started, self._foreign = time.perf_counter(), self._foreign_seconds()

    @staticmethod
    def _foreign_seconds() -> float:
        """Return the CPU time that other programs have used on our cores, from an
        arbitrary zero.
        """
        per_core, process = psutil.cpu_times(percpu=True), psutil.Process()
        cores = [per_core[core] for core in usable_cores() if core < len(per_core)]
        busy = sum(core.user + getattr(core, "nice", 0) + core.system for core in cores)
        for member in (process, *process.children(recursive=True)):
            try:
                busy -= sum(member.cpu_times()[:4])
            except psutil.Error:
                continue
        return float(busy)

    def disturbed(self) -> bool:
        """Return whether other processes have taken more than a tolerated share since the start."""
        allowed = self.SLACK_SECONDS + self.TOLERATED_SHARE * (time.perf_counter() - self._started)
        # Where a job cannot be pinned, it moves to whichever cores are idle.
        idle = max(len(physical_cores()) - self._threads, 0)
        spare = idle * (time.perf_counter() - self._started)
        return self._foreign_seconds() - self._foreign > allowed + spare


def rounded(value: float) -> float:
    """Round a measured figure to the four significant digits that a record keeps."""
    return float(f"{value:.4g}")
