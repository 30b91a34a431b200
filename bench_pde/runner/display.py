"""What a run shows while it works, and when it is done."""

import threading
import time
from collections.abc import Sequence
from typing import Self

from bench_pde.data.store import Shard
from bench_pde.report import formats
from bench_pde.report.pages import write_pages
from bench_pde.results.record import Record
from bench_pde.runner.job.definition import Job
from bench_pde.system.bars import Bar, open_bars

# A board that takes longer to write gets only this share of a run's time.
QUICK_BOARD_SECONDS = 2
BOARD_SHARE = 0.05


def _work(shard: Shard) -> int:
    recipe = shard.recipe
    return len(shard) * (recipe.reference_cells or recipe.level_cells or recipe.cells) ** 2


class RunDisplay:
    """Progress on a terminal, in a notebook or in a log, and the board after each record.

    Any thread may tell it what the run does.
    """

    def __init__(self, jobs: int) -> None:
        self._jobs, self._recorded = jobs, 0
        self._shown: dict[str, Bar] = {}
        self._lock = threading.RLock()
        self._built = self._to_build = 0
        self._board_due = 0.0

    def __enter__(self) -> Self:
        self._bars = open_bars()
        return self

    def __exit__(self, *_: object) -> None:
        self._bars.close()

    def _say(self, line: str) -> None:
        with self._lock:
            self._bars.say(line)

    def _advance(self, name: str, fraction: float) -> None:
        with self._lock:
            self._shown.setdefault(name, Bar()).fraction = min(fraction, 1) if fraction > 0 else 0
            self._bars.show(self._shown)

    def _finish(self, name: str) -> None:
        self._shown.pop(name, None)
        self._bars.show(self._shown)

    def waiting(self, reason: str) -> None:
        self._say(reason)

    def building(self, shards: Sequence[Shard]) -> None:
        with self._lock:
            if self._built == self._to_build:  # Otherwise another job is building too.
                self._built = self._to_build = 0
            self._to_build += sum(map(_work, shards))
            self._say(f"Solving {sum(map(len, shards)):,} samples")
            self._advance("Data", self._built / self._to_build)

    def built(self, shard: Shard) -> None:
        with self._lock:
            self._built += _work(shard)
            self._advance("Data", self._built / self._to_build)
            if self._built == self._to_build:
                self._finish("Data")

    def progressed(self, job: Job, fraction: float) -> None:
        self._advance(job.label, fraction)

    def validated(self, job: Job, error: float) -> None:
        with self._lock:
            remark = f"validation error {formats.error(error)}"
            self._shown.setdefault(job.label, Bar()).remark = remark

    def printed(self, job: Job, line: str) -> None:
        self._say(f"{job.label}: {line}")

    def recorded(self, job: Job, record: Record) -> None:
        outcome = f"FAILED: {record.error}"
        if record.metrics:
            training = formats.seconds(record.cost.train_seconds)
            outcome = f"mrh1 {formats.error(record.metrics.mrh1)}, training {training}"
            if record.relative_l2 is not None:
                outcome = f"relative_l2 {formats.error(record.relative_l2)}, {outcome}"
        elif record.status != "failed":
            outcome = f"{record.status}: {record.note}"
        elif (traceback := job.directory / "traceback.txt").exists():
            outcome += f"\n    More in {traceback}"
        with self._lock:
            self._finish(job.label)
            self._recorded += 1
            self._say(f"[{self._recorded}/{self._jobs}] {job.label}: {outcome}")
        # Pictures wait for the end. A large board waits longer too.
        if record.split == "test" and (started := time.monotonic()) >= self._board_due:
            write_pages(job.results, with_pictures=False)
            if (seconds := time.monotonic() - started) > QUICK_BOARD_SECONDS:
                self._board_due = started + seconds / BOARD_SHARE
