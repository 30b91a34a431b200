"""Build the data that the jobs need, and do the jobs, here or on a cluster."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from bench_pde.data.build import missing_shards
from bench_pde.data.store import Shard
from bench_pde.files import data_directory
from bench_pde.job.definition import Job
from bench_pde.machine.allowance import fitting_in_memory
from bench_pde.machine.devices import devices_meant
from bench_pde.plugins import copies
from bench_pde.results.record import Record
from bench_pde.running.local_pool import LocalPool
from bench_pde.running.progress_display import RunDisplay
from bench_pde.running.request import Request

if TYPE_CHECKING:
    from bench_pde.running.dask_pool import ClusterPool

# What a job with torch and a small network holds.
JOB_BYTES = 2**30


def local_slots(request: Request, jobs: Sequence[Job]) -> int:
    """How many jobs run side by side on this machine, each on its own cores or GPU."""
    if not jobs or request.scheduler:
        return 1
    if jobs[0].device != "cpu":
        return len(devices_meant(jobs[0].device))
    return fitting_in_memory(request.cores // jobs[0].threads, JOB_BYTES)


@contextmanager
def open_pool(request: Request, jobs: Sequence[Job] = ()) -> Iterator["LocalPool | ClusterPool"]:
    if not request.scheduler:
        yield LocalPool(request.cores, local_slots(request, jobs))
        return
    from bench_pde.running.dask_pool import ClusterPool

    shared = [data_directory(request.data_dir), *{job.results.root for job in jobs}]
    with closing(ClusterPool(request.scheduler, shared)) as pool:
        yield pool


def build_data(
    wanted: Sequence[Shard], pool: "LocalPool | ClusterPool", display: RunDisplay
) -> None:
    for plugin, root in {(shard.recipe.case.plugin, shard.recipe.root) for shard in wanted}:
        copies.keep(plugin, root)
    if shards := missing_shards(wanted):
        display.building(shards)
        pool.build(shards, display)


def run_jobs(
    jobs: Sequence[Job], pool: "LocalPool | ClusterPool", display: RunDisplay
) -> list[Record]:
    """Do the jobs in order.

    One at a time, each job's data is built just before it, so the first records come early.
    Side by side, all data comes first, because building would disturb the timing of others.
    """
    for job in jobs:
        copies.keep(job.entry.plugin, job.data_dir)
    one_at_a_time = isinstance(pool, LocalPool) and pool.slots == 1
    checked: set[Shard] = set()
    records = []
    for wave in [[job] for job in jobs] if one_at_a_time else [list(jobs)]:
        shards = [shard for job in wave for shard in job.shards() if shard not in checked]
        build_data(shards, pool, display)
        checked.update(shards)
        records += pool.run(wave, display)
    return records
