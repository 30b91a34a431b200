"""The cores and memory that this process may use, within its container or allocation.

loky and Dask read only the root cgroup, and so miss the limits of a Slurm step.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

TOPOLOGY = Path("/sys/devices/system/cpu")
CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's groups of version 2 or 1, and those above them, whose limits bind too."""
    with suppress(OSError, ValueError):
        for line in CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group, root = Path(name.lstrip("/")), CGROUP_ROOT / (controllers and controller)
                yield from (root / path for path in (group, *group.parents))


def _limits(controller: str, *layouts: tuple[str, ...]) -> Iterator[list[int]]:
    """The numbers in each layout's files, for each group that sets a limit."""
    for group in _cgroups(controller):
        for files in layouts:
            with suppress(OSError, ValueError):  # No limit reads "max", or -1.
                numbers = [
                    int(word) for name in files for word in (group / name).read_text().split()
                ]
                if min(numbers) > 0:
                    yield numbers


def usable_cores() -> list[int]:
    """The cores on which this process may be placed."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    with suppress(AttributeError, psutil.Error):  # macOS has no affinity.
        return sorted(psutil.Process().cpu_affinity())
    return list(range(os.cpu_count() or 1))


def physical_cores() -> list[list[int]]:
    """The usable cores, with the hyperthreads of each together: those share its arithmetic."""
    groups: dict[str, list[int]] = {}
    for core in usable_cores():
        siblings = str(core)
        with suppress(OSError):
            siblings = (TOPOLOGY / f"cpu{core}/topology/thread_siblings_list").read_text()
        groups.setdefault(siblings, []).append(core)
    return list(groups.values())[: None if TOPOLOGY.exists() else psutil.cpu_count(logical=False)]


def core_count() -> int:
    """How many physical cores it can keep busy."""
    quotas = _limits("cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min([len(physical_cores()), *(math.ceil(quota / period) for quota, period in quotas)])


def usable_memory() -> int:
    limits = _limits("memory", ("memory.max",), ("memory.limit_in_bytes",))
    found = [psutil.virtual_memory().total, *(limit for (limit,) in limits)]
    with suppress(AttributeError):  # Only Linux and FreeBSD tell what `ulimit -v` has set.
        found.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in found if limit > 0)


def fitting_in_memory(wanted: int, bytes_each: int) -> int:
    """How many of `wanted` workers there is memory for, and at least one."""
    return max(1, min(wanted, usable_memory() // bytes_each))
