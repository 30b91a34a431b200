"""Builds data and runs jobs on the workers of a Dask scheduler."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import distributed
from threadpoolctl import threadpool_limits

from bench_pde.data.build import build_shard, require_memory, require_space
from bench_pde.data.store import Shard
from bench_pde.errors import Terminated, UsageError
from bench_pde.results.directory import directory_hash
from bench_pde.results.record import Record
from bench_pde.runner.display import RunDisplay
from bench_pde.runner.job.definition import Job
from bench_pde.runner.local_pool import execute
from bench_pde.system.processes import Listener

CONNECT_SECONDS = 10
POLL_SECONDS = 2
# A task is given up after it has been cut off this number of times in a row without saving anything
# new.
FRUITLESS_TRIES = 3
GIVEN_UP = (
    "its worker was lost again and again before it saved anything new. It may run out of memory, "
    "or need a longer allocation."
)


def _require_shared(markers: Sequence[Path]) -> None:
    """Raise UsageError unless this worker sees the marker files in the shared folders."""
    for marker in markers:
        if not marker.exists():
            raise UsageError(
                f"a worker does not see {marker.parent}. The data directory and --out must be on "
                "a file system that all workers mount at the same path."
            )


def _build(shard: Shard, markers: Sequence[Path]) -> None:
    """Build one shard of data on a worker, with one thread."""
    _require_shared(markers)
    recipe = shard.recipe
    shard = replace(shard, recipe=replace(recipe, case=recipe.case.located(recipe.root)))
    require_memory([shard])
    with threadpool_limits(1):
        build_shard(shard)


def _execute(job: Job, markers: Sequence[Path]) -> Record:
    """Run one job on a worker, and return its record."""
    _require_shared(markers)
    return execute(job, Listener(), can_move=True)


def _saved_progress(job: Job) -> object:
    """Return a value that changes whenever the job saves more of its training."""
    with suppress(OSError):
        return directory_hash(job.directory / "scratch")
    return None


class ClusterPool:
    """A pool that builds data and runs jobs on a Dask cluster.

    The tasks of a lost worker run again elsewhere, and resume from the shared files.
    """

    def __init__(self, address: str, shared: Sequence[Path]) -> None:
        try:
            self._client: Any = distributed.Client(
                address, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise UsageError(
                f"no Dask scheduler answers at {address} ({error}). Start one with "
                "'dask scheduler', and give the address that it prints."
            ) from None
        self._address, self._files = address, []
        for folder in shared:
            folder.mkdir(parents=True, exist_ok=True)
            self._files.append(tempfile.NamedTemporaryFile(dir=folder, prefix=".shared-"))  # noqa: SIM115
        self._markers = [Path(file.name) for file in self._files]

    def close(self) -> None:
        self._client.close()
        for file in self._files:
            file.close()

    def _results(
        self,
        function: Any,
        items: Sequence[Any],
        saved: Callable[[Any], object],
        display: RunDisplay,
    ) -> Iterator[tuple[Any, Any]]:
        """Call `function` on the cluster for each item, and yield (item, result) as calls end.

        Earlier items start first. `saved` returns a value that changes when an item makes progress.
        The result is GIVEN_UP if an item's worker is lost repeatedly without progress.
        """
        running: dict[Any, tuple[int, object]] = {}
        fruitless: Counter[int] = Counter()

        def submit(rank: int) -> None:
            # `partial` keeps Dask from looking for futures inside the dataclasses.
            call = partial(function, items[rank], self._markers)
            running[self._client.submit(call, pure=False, priority=-rank)] = (
                rank,
                saved(items[rank]),
            )

        for rank in range(len(items)):
            submit(rank)
        had_workers, asked_at = True, time.monotonic()
        while running:
            for future in [future for future in running if future.done()]:
                rank, before = running.pop(future)
                try:
                    yield items[rank], future.result()
                except (distributed.KilledWorker, Terminated):
                    fruitless[rank] = fruitless[rank] + 1 if saved(items[rank]) == before else 0
                    if fruitless[rank] < FRUITLESS_TRIES:
                        submit(rank)
                    else:
                        yield items[rank], GIVEN_UP
                # Dask would compute an unreleased result again if its worker were lost.
                future.release()
            time.sleep(0.05)
            if running and time.monotonic() - asked_at > POLL_SECONDS:
                has_workers, asked_at = bool(self._client.nthreads()), time.monotonic()
                if had_workers and not has_workers:
                    display.waiting(
                        f"Waiting for a worker: the scheduler at {self._address} has none, and "
                        f"{len(running)} tasks are left. Start a worker, or check the cluster's "
                        "queue."
                    )
                had_workers = has_workers

    def build(self, shards: Sequence[Shard], display: RunDisplay) -> None:
        """Build the shards on the cluster."""
        require_space(shards)
        for shard, result in self._results(_build, shards, lambda _: None, display):
            if result == GIVEN_UP:
                raise UsageError(f"{shard.path} cannot be built: {GIVEN_UP}")
            display.built(shard)

    def run(self, jobs: Sequence[Job], display: RunDisplay) -> list[Record]:
        """Run the jobs on the cluster, save their records, and return the records."""
        records = []
        for job, result in self._results(_execute, jobs, _saved_progress, display):
            records.append(job.failure(GIVEN_UP) if result == GIVEN_UP else result)
            job.results.save(records[-1])
            display.recorded(job, records[-1])
        return records
