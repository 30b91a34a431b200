"""Keeps every GPU of this machine busy within the disk limit, with CPU jobs running alongside.

A job starts as soon as a device is free and its data fits beside the data of the running jobs. No
job therefore waits for a whole group to end, and later seeds of the stored cases fill GPUs that
would otherwise be idle.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

from bench_pde.data.room import Room, total_bytes
from bench_pde.data.store import Shard
from bench_pde.runner.job.definition import Job


def _count_on_gpu(jobs: Sequence[Job]) -> int:
    return sum(job.device != "cpu" for job in jobs)


@dataclass
class GpuQueue:
    """A queue that hands out jobs to threads, in order as far as devices and the disk allow."""

    waiting: list[Job]
    gpus: int
    slots: int
    """The number of jobs that the cores and the memory allow at a time."""
    room: Room
    _running: list[Job] = field(default_factory=list)
    _changed: threading.Condition = field(default_factory=threading.Condition)

    def _shards_in_use(self) -> list[Shard]:
        return [shard for job in self._running for shard in job.shards]

    def _startable(self) -> Job | None:
        """Return the first waiting job for which a device, a slot and disk space are
        free, or None.
        """
        if len(self._running) >= self.slots:
            return None
        on_gpu = _count_on_gpu(self._running)
        # Jobs on the CPU leave a slot free for each GPU that still has work to do.
        reserved = min(self.gpus, on_gpu + _count_on_gpu(self.waiting))
        candidates = []
        if on_gpu < self.gpus:
            candidates += [job for job in self.waiting if job.device != "cpu"]
        if len(self._running) - on_gpu < max(self.slots - reserved, 1):
            candidates += [job for job in self.waiting if job.device == "cpu"]
        in_use, capacity = self._shards_in_use(), self.room.capacity()
        cases_in_use = {job.case.name for job in self._running}
        too_large: set[str] = set()
        for job in candidates:
            if job.case.name in too_large:
                continue
            # The jobs of one case may always run together, as they share their data.
            if cases_in_use <= {job.case.name} or total_bytes([*in_use, *job.shards]) <= capacity:
                return job
            too_large |= {job.case.name} - cases_in_use
        return None

    def take(self, cancelled: threading.Event) -> Job | None:
        """Wait for a job that can start, and return it. Return None once none is left."""
        with self._changed:
            while self.waiting and not cancelled.is_set():
                if job := self._startable():
                    self.waiting = [other for other in self.waiting if other is not job]
                    # This frees disk space, also for the data that running jobs have yet to build.
                    with self.room.holding([*self._shards_in_use(), *job.shards]):
                        self._running.append(job)
                    return job
                # Some job is running, and its thread calls `finish` however it ends.
                self._changed.wait()
            return None

    def finish(self, job: Job) -> None:
        """Release the device and the data of a job that `take` has returned."""
        with self._changed:
            self._running = [other for other in self._running if other is not job]
            self._changed.notify_all()
