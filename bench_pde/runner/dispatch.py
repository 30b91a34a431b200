"""Builds the data that jobs need, and runs the jobs, on this machine or on a cluster."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

from bench_pde.data.build import missing_shards
from bench_pde.data.room import Room, in_use
from bench_pde.data.store import Shard
from bench_pde.results.record import Record
from bench_pde.runner.display import RunDisplay
from bench_pde.runner.job.definition import Job
from bench_pde.runner.local_pool import LocalPool, run_one
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.slots import gpu_of, gpu_slots, local_slots, waves
from bench_pde.system.files import data_directory
from bench_pde.system.plugins.sharing import share
from bench_pde.system.threads import map_in_threads

if TYPE_CHECKING:
    from bench_pde.runner.dask_pool import ClusterPool


@contextmanager
def open_pool(request: Request, jobs: Sequence[Job] = ()) -> Iterator["LocalPool | ClusterPool"]:
    """Yield the pool for a request: the Dask cluster that it names, or else this machine."""
    if not request.scheduler:
        yield LocalPool(request.cores, local_slots(request, jobs))
        return
    from bench_pde.runner.dask_pool import ClusterPool

    shared = [data_directory(request.data_dir), *{job.results.root for job in jobs}]
    with closing(ClusterPool(request.scheduler, shared)) as pool:
        yield pool


def build_data(
    wanted: Sequence[Shard], pool: "LocalPool | ClusterPool", display: RunDisplay
) -> None:
    """Build the wanted shards that are missing, and keep a copy of each problem's code."""
    for plugin, root in {(shard.recipe.case.plugin, shard.recipe.root) for shard in wanted}:
        if plugin:
            share(plugin, root)
    if shards := missing_shards(wanted):
        display.building(shards)
        pool.build(shards, display)


def _run_on_gpus(
    jobs: Sequence[Job], pool: LocalPool, room: Room, display: RunDisplay
) -> list[Record]:
    """Run jobs on this machine's GPUs, each as soon as a device and disk space are free.

    Each job builds its data on its own cores, so that it does not disturb another job's timing.
    """
    from bench_pde.runner.gpu_queue import GpuQueue

    in_order = [job for wave in waves(jobs, room.capacity) for job in wave]
    queue = GpuQueue(in_order, gpu_slots(jobs), pool.slots, room)

    def build(job: Job, cancelled: threading.Event) -> None:
        build_data(job.shards, LocalPool(job.threads, 1, cancelled, pool.slots), display)

    def work(_: int, cancelled: threading.Event) -> list[Record]:
        records = []
        while job := queue.take(cancelled):
            try:
                with in_use(job.shards):
                    records.append(run_one(job, cancelled, display, partial(build, job, cancelled)))
            finally:
                queue.finish(job)
        return records

    return list(chain(*map_in_threads(work, range(pool.slots), pool.slots)))


def run_jobs(
    jobs: Sequence[Job], pool: "LocalPool | ClusterPool", room: Room, display: RunDisplay
) -> list[Record]:
    """Build the jobs' data and run the jobs within the disk limit, and return their records.

    Unless the jobs use this machine's GPUs, they run in waves, which are groups whose data fits on
    the disk together. If jobs run one at a time, each job's data is built just before it, so that
    the first records come early. If they run side by side, a wave's data is built first, because
    building would disturb their timing.
    """
    for job in jobs:
        share(job.entry.plugin, job.data_dir)
    if isinstance(pool, LocalPool) and pool.slots > 1 and gpu_of(jobs):
        return _run_on_gpus(jobs, pool, room, display)
    one_at_a_time = isinstance(pool, LocalPool) and pool.slots == 1
    records = []
    for wave in waves(jobs, room.capacity):
        checked: set[Shard] = set()
        with room.holding([shard for job in wave for shard in job.shards]):
            parts = [[job] for job in wave] if one_at_a_time else [wave]
            for part in parts:
                shards = [shard for job in part for shard in job.shards if shard not in checked]
                build_data(shards, pool, display)
                checked.update(shards)
                records += pool.run(part, display)
    return records
