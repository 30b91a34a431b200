"""Finds the cores and the memory that this process may use in its container or allocation.

loky and Dask read only the root cgroup, so they miss the limits of a Slurm step.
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
    """Yield the folders of this process's cgroups (version 1 or 2) for one controller.

    The folders of their parent groups follow, because the limits of those groups apply too.
    """
    with suppress(OSError, ValueError):
        for line in CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                root = CGROUP_ROOT / controller if controllers else CGROUP_ROOT
                yield from (root / path for path in (group, *group.parents))


def _limits(controller: str, *layouts: tuple[str, ...]) -> Iterator[list[int]]:
    """Yield the numbers of each limit that a cgroup of this process sets for one controller.

    Each of the `layouts` names the files in which one version of cgroups keeps that limit.
    """
    for group in _cgroups(controller):
        for files in layouts:
            with suppress(OSError, ValueError):  # Without a limit, a file holds "max" or -1.
                numbers = [
                    int(word) for name in files for word in (group / name).read_text().split()
                ]
                if min(numbers) > 0:
                    yield numbers


def usable_cores() -> list[int]:
    """Return the numbers of the logical cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    with suppress(AttributeError, psutil.Error):  # macOS has no affinity.
        return sorted(psutil.Process().cpu_affinity())
    return list(range(os.cpu_count() or 1))


def physical_cores() -> list[list[int]]:
    """Return the usable physical cores, each as the list of its logical cores (hyperthreads)."""
    groups: dict[str, list[int]] = {}
    for core in usable_cores():
        siblings = str(core)
        with suppress(OSError):
            siblings = (TOPOLOGY / f"cpu{core}/topology/thread_siblings_list").read_text()
        groups.setdefault(siblings, []).append(core)
    if TOPOLOGY.exists():
        return list(groups.values())
    return list(groups.values())[: psutil.cpu_count(logical=False)]


def core_count() -> int:
    """Return the number of physical cores that this process can keep busy under its CPU quota."""
    quotas = _limits("cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min([len(physical_cores()), *(math.ceil(quota / period) for quota, period in quotas)])


def usable_memory() -> int:
    """Return the number of bytes of memory that this process may use."""
    limits = _limits("memory", ("memory.max",), ("memory.limit_in_bytes",))
    ceilings = [psutil.virtual_memory().total, *(limit for (limit,) in limits)]
    with suppress(AttributeError):  # Only Linux and FreeBSD tell what `ulimit -v` has set.
        ceilings.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in ceilings if limit > 0)


def fitting_in_memory(wanted: int, bytes_each: int) -> int:
    """Return how many of `wanted` workers fit into memory, but at least one."""
    return max(1, min(wanted, usable_memory() // bytes_each))
