"""Runs one job under its locks, and many jobs in a pool on this machine."""

import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from filelock import BaseFileLock, Timeout

from bench_pde.data.build import build_shards
from bench_pde.data.store import Shard
from bench_pde.errors import Crashed, Terminated
from bench_pde.results.record import Record
from bench_pde.runner.display import RunDisplay
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.finished import finished
from bench_pde.runner.job.steps import run_job
from bench_pde.runner.job.workspace import clear_once
from bench_pde.system.claims import claim_cores, claim_device
from bench_pde.system.devices import confined
from bench_pde.system.plugins.process import libraries_for
from bench_pde.system.processes import Listener, Process
from bench_pde.system.threads import map_in_threads


def _locked(lock: BaseFileLock, listener: Listener) -> AbstractContextManager[object]:
    """Wait for a lock and acquire it, or raise CancelledError if the listener cancels the wait."""
    for attempt in itertools.count():
        with suppress(Timeout):
            return lock.acquire(timeout=1)
        if listener.cancelled.is_set():
            break
        if not attempt:
            listener.on_output("waiting for another run that is doing this job")
    raise CancelledError


def execute(
    job: Job,
    listener: Listener,
    on_record: Callable[[Record], object] = lambda _: None,
    *,
    can_move: bool = False,
    prepare: Callable[[], object] = lambda: None,
) -> Record:
    """Run a job in its own process unless it is already finished, and save and return its record.

    Another run may have finished the job in the meantime. `prepare` and `on_record` are called
    while the job holds its cores, so that they disturb no other job's timing. With `can_move`, a
    job that is told to end raises Terminated, so that it can continue elsewhere.
    """
    with ExitStack() as stack:
        # Rows with other labels, or of another split, may share a training.
        for name in (job.location, job.directory.relative_to(job.results.root)):
            stack.enter_context(_locked(job.results.lock(name), listener))
        record = finished(job)
        if record is None:
            if job.force:
                clear_once(job, listener.on_output)
            device = stack.enter_context(
                claim_device(job.device, listener.cancelled, listener.on_output)
            )
            claimed = stack.enter_context(claim_cores(job.threads))
            prepare()
            listener.on_progress(0.0)
            try:
                libraries = libraries_for(job.entry.plugin)
                tf32 = job.entry.trains_in_tf32
                process = Process(job.threads, listener, device, libraries, allows_tf32=tf32)
                with closing(process):
                    record = process.call(run_job, replace(job, device=confined(device)), claimed)
            except Crashed as crash:
                if can_move and isinstance(crash, Terminated):
                    raise
                record = job.failure(str(crash))
        job.results.save(record)
        on_record(record)
        return record


def run_one(
    job: Job,
    cancelled: threading.Event,
    display: RunDisplay,
    prepare: Callable[[], object] = lambda: None,
) -> Record:
    """Execute a job on this machine, and show its progress and its record."""
    printed, progressed, validated = (
        partial(tell, job) for tell in (display.printed, display.progressed, display.validated)
    )
    listener = Listener(printed, progressed, cancelled, validated)
    return execute(job, listener, partial(display.recorded, job), prepare=prepare)


@dataclass(frozen=True)
class LocalPool:
    """A pool that builds data on `cores` threads, and runs `slots` jobs at a time."""

    cores: int
    slots: int
    cancelled: threading.Event = field(default_factory=threading.Event)
    """An event that ends a build outside the main thread, where Ctrl-C does not reach it."""
    builders: int = 1
    """The number of pools, this one included, that may build data at the same time."""

    def build(self, shards: Sequence[Shard], display: RunDisplay) -> None:
        def on_built(shard: Shard) -> None:
            if self.cancelled.is_set():
                raise CancelledError
            display.built(shard)

        build_shards(shards, self.cores, on_built, self.builders)

    def run(self, jobs: Sequence[Job], display: RunDisplay) -> list[Record]:
        return map_in_threads(partial(run_one, display=display), jobs, self.slots)
