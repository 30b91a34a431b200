"""Running data shards and jobs on the workers of a Dask scheduler."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import distributed
from threadpoolctl import threadpool_limits

from bench_pde.data.build import build_shard, require_space
from bench_pde.data.store import Shard
from bench_pde.errors import UsageError
from bench_pde.job.definition import Job
from bench_pde.machine.isolation import Listener
from bench_pde.results.record import Record
from bench_pde.running.local_pool import Observer, execute

CONNECT_SECONDS = 10


def _require_shared(markers: Sequence[Path]) -> None:
    for marker in markers:
        if not marker.exists():
            raise UsageError(
                f"a worker does not see {marker.parent}. The data directory and --out must be on "
                "a file system that all workers mount at the same path."
            )


def _build(shard: Shard, markers: Sequence[Path]) -> None:
    _require_shared(markers)
    with threadpool_limits(1):
        build_shard(replace(shard, split=shard.split.located()))


def _execute(job: Job, markers: Sequence[Path]) -> Record:
    _require_shared(markers)
    return execute(job, Listener())


class ClusterPool:
    """Dask runs a lost worker's tasks again elsewhere, and they resume from the shared files."""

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
        self._files = []
        for folder in shared:
            folder.mkdir(parents=True, exist_ok=True)
            self._files.append(tempfile.NamedTemporaryFile(dir=folder, prefix=".shared-"))  # noqa: SIM115
        self._markers = [Path(file.name) for file in self._files]

    @property
    def workers(self) -> int:
        return len(self._client.nthreads())

    def close(self) -> None:
        self._client.close()
        for file in self._files:
            file.close()

    def _as_completed(self, function: Any, items: Sequence[Any]) -> Any:
        """Yield (item, future) as they end. Earlier items start first."""
        # partial keeps Dask from looking for futures inside the dataclasses.
        futures = {
            self._client.submit(
                partial(function, item, self._markers), pure=False, priority=-rank
            ): item
            for rank, item in enumerate(items)
        }
        for future in distributed.as_completed(list(futures), loop=self._client.loop):
            yield futures.pop(future), future
            # A result that is still wanted would be computed again if its worker is lost.
            future.release()

    def build(self, shards: Sequence[Shard], observer: Observer) -> None:
        require_space(shards)
        for shard, future in self._as_completed(_build, shards):
            future.result()
            observer.built(shard)

    def run(self, jobs: Sequence[Job], observer: Observer) -> list[Record]:
        records = []
        for job, future in self._as_completed(_execute, jobs):
            try:
                records.append(future.result())
            except distributed.KilledWorker:
                records.append(job.failure("every worker that ran this job was lost"))
                job.results.save(records[-1])
            observer.recorded(job, records[-1])
        return records
