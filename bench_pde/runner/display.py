"""Shows the progress of a run, and the outcome of each job."""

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

# If writing the leaderboard takes longer than QUICK_BOARD_SECONDS, it may take only the share
# BOARD_SHARE of a run's time.
QUICK_BOARD_SECONDS = 2
BOARD_SHARE = 0.05


def _work(shard: Shard) -> int:
    """Return the number of cells that are solved for a shard, as a measure of its cost."""
    recipe = shard.recipe
    return len(shard) * recipe.nodes(recipe.reference_cells or recipe.level_cells or recipe.cells)


class RunDisplay:
    """The progress of a run, as shown on a terminal, in a notebook or in a log.

    It also rewrites the leaderboard after each record. Any thread may call its methods.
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
        """Show why the run is waiting."""
        self._say(reason)

    def building(self, shards: Sequence[Shard]) -> None:
        """Announce that these shards are about to be built."""
        with self._lock:
            if self._built == self._to_build:  # Otherwise another job is building too.
                self._built = self._to_build = 0
            self._to_build += sum(map(_work, shards))
            self._say(f"Solving {sum(map(len, shards)):,} samples")
            self._advance("Data", self._built / self._to_build)

    def built(self, shard: Shard) -> None:
        """Advance the progress bar of the data by one finished shard."""
        with self._lock:
            self._built += _work(shard)
            self._advance("Data", self._built / self._to_build)
            if self._built == self._to_build:
                self._finish("Data")

    def progressed(self, job: Job, fraction: float) -> None:
        """Show the fraction of a job that is done."""
        self._advance(job.label, fraction)

    def validated(self, job: Job, error: float) -> None:
        """Show a job's newest validation error beside its progress bar."""
        with self._lock:
            remark = f"validation error {formats.error(error)}"
            self._shown.setdefault(job.label, Bar()).remark = remark

    def printed(self, job: Job, line: str) -> None:
        """Show a line that a job has printed."""
        self._say(f"{job.label}: {line}")

    def recorded(self, job: Job, record: Record) -> None:
        """Show the outcome of a finished job, and rewrite the leaderboard if that is due."""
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
        # The plots are drawn only at the end of the run, and a large leaderboard is written less
        # often.
        if record.split == "test" and (started := time.monotonic()) >= self._board_due:
            write_pages(job.results, with_pictures=False)
            if (seconds := time.monotonic() - started) > QUICK_BOARD_SECONDS:
                self._board_due = started + seconds / BOARD_SHARE
