"""Clocks and memory gauges that tell the truth on asynchronous devices and busy machines."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import psutil

Result = TypeVar("Result")


def synchronise(device: str) -> None:
    """Wait until the device has done all that was queued on it."""
    if device.startswith("cuda"):
        import torch

        torch.cuda.synchronize(device)


def timed(job: Callable[[], Result], device: str = "cpu") -> tuple[Result, float]:
    """The job's result and its seconds, counted until the device is done with it."""
    synchronise(device)
    started = time.perf_counter()
    result = job()
    synchronise(device)
    return result, time.perf_counter() - started


def peak_memory_bytes() -> int:
    """The most resident memory that this process has had."""
    if sys.platform == "linux":
        # Unlike getrusage, this does not start from the parent's peak.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    elif sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    else:
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peak_device_bytes(device: str) -> int | None:
    if not device.startswith("cuda"):
        return None
    import torch

    return torch.cuda.max_memory_allocated(device)


def usable_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


class CoreWatch:
    """Notices whether other processes compute on this process's cores from now on."""

    # The kernel counts in ticks of 10 ms, so a short window has no verdict of its own.
    SLACK_SECONDS = 0.05
    TOLERATED_SHARE = 0.1

    def __init__(self) -> None:
        self._started, self._foreign = time.perf_counter(), self._foreign_seconds()

    @staticmethod
    def _foreign_seconds() -> float:
        per_core, process = psutil.cpu_times(percpu=True), psutil.Process()
        cores = [per_core[core] for core in usable_cores() if core < len(per_core)]
        busy = sum(core.user + getattr(core, "nice", 0) + core.system for core in cores)
        for ours in (process, *process.children(recursive=True)):
            try:
                busy -= sum(ours.cpu_times()[:4])
            except psutil.Error:
                continue
        return float(busy)

    def disturbed(self) -> bool:
        allowed = self.SLACK_SECONDS + self.TOLERATED_SHARE * (time.perf_counter() - self._started)
        return self._foreign_seconds() - self._foreign > allowed
