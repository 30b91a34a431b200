"""Decides how many jobs run side by side, and in which groups their data fits on the disk."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from bench_pde.data.room import total_bytes
from bench_pde.data.store import Shard
from bench_pde.runner.job.definition import Job
from bench_pde.runner.plan.request import Request
from bench_pde.system.allowance import fitting_in_memory
from bench_pde.system.devices import devices_meant

# A job with PyTorch and a small network needs this much memory.
JOB_BYTES = 10**9
# The largest built-in models need this much more for each node. On a square of over 400 cells, they
# keep fewer samples in memory.
JOB_BYTES_PER_NODE = 20_000


def _job_bytes(job: Job) -> int:
    """Return the memory that a job with one of the largest built-in models needs."""
    cells, dimension = job.data.cells, job.case.dimension
    nodes = min(cells, 400) ** 2 if dimension == 2 else cells**3
    return JOB_BYTES + JOB_BYTES_PER_NODE * nodes


def gpu_of(jobs: Sequence[Job]) -> str | None:
    """Return the device of the jobs that do not run on the CPU, or None if all do."""
    return next((job.device for job in jobs if job.device != "cpu"), None)


def gpu_slots(jobs: Sequence[Job]) -> int:
    """Return how many GPUs of this machine the jobs may use."""
    device = gpu_of(jobs)
    return len(devices_meant(device)) if device else 0


def local_slots(request: Request, jobs: Sequence[Job]) -> int:
    """Return how many jobs run side by side on this machine, each on its own cores or GPU."""
    if not jobs or request.scheduler:
        return 1
    gpus = gpu_slots(jobs)
    if all(job.device != "cpu" for job in jobs):
        return gpus
    job_bytes = max(map(_job_bytes, jobs))
    return max(gpus, fitting_in_memory(request.cores // jobs[0].threads, job_bytes))


def waves(jobs: Sequence[Job], capacity: Callable[[], float]) -> Iterator[list[Job]]:
    """Divide the jobs into groups whose data fits into `capacity()` bytes.

    The groups are filled seed by seed, and case by case. The jobs of one case and seed stay
    together, even if their data alone is too large. Within a group and a seed, the jobs keep their
    order.
    """
    cases = list(dict.fromkeys(job.case.name for job in jobs))
    by_seed_and_case: dict[tuple[int, int], list[Job]] = {}
    for job in jobs:
        by_seed_and_case.setdefault((job.seed, cases.index(job.case.name)), []).append(job)
    waiting = deque(sorted(by_seed_and_case))
    position = {job.identity: k for k, job in enumerate(jobs)}
    while waiting:
        wave, room, shards = list[Job](), capacity(), dict[Path, Shard]()
        while waiting:
            shards |= {
                shard.path: shard for job in by_seed_and_case[waiting[0]] for shard in job.shards
            }
            if wave and total_bytes(shards.values()) > room:
                break
            wave += by_seed_and_case[waiting.popleft()]
        yield sorted(wave, key=lambda job: (job.seed, position[job.identity]))
