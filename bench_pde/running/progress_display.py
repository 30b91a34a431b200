"""What a run shows while it works, and when it is done."""

import importlib
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeRemainingColumn
from tabulate import tabulate

from bench_pde.data.store import Shard
from bench_pde.job.definition import Job
from bench_pde.report import formats
from bench_pde.report.pages import are_current, write_pages
from bench_pde.report.rows import distinct_seeds
from bench_pde.report.tables import repeated_seeds
from bench_pde.results.directory import Results
from bench_pde.results.record import Record

LOG_SECONDS = 60
# A board that takes longer to write gets only this share of a run's time.
QUICK_BOARD_SECONDS = 2
BOARD_SHARE = 0.05


def _work(shard: Shard) -> int:
    recipe = shard.recipe
    return len(shard) * (recipe.reference_cells or recipe.level_cells or recipe.cells) ** 2


class _TerminalBars:
    def __init__(self) -> None:
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.percentage:3.0f} %"),
            TimeRemainingColumn(),
            transient=True,
            refresh_per_second=2,
        )
        self._tasks: dict[str, TaskID] = {}
        self._progress.start()

    def show(self, fractions: dict[str, float]) -> None:
        for name in self._tasks.keys() - fractions.keys():
            self._progress.remove_task(self._tasks.pop(name))
        for name, fraction in fractions.items():
            if name not in self._tasks:
                self._tasks[name] = self._progress.add_task(name, total=1)
            self._progress.update(self._tasks[name], completed=fraction)

    def say(self, line: str) -> None:
        self._progress.console.out(line, highlight=False)

    def close(self) -> None:
        self._progress.stop()


class _LogLines:
    """A line a minute."""

    def __init__(self) -> None:
        self._said_at = time.monotonic()

    def show(self, fractions: dict[str, float]) -> None:
        if fractions and time.monotonic() - self._said_at > LOG_SECONDS:
            self.say("; ".join(f"{name}: {fraction:.0%}" for name, fraction in fractions.items()))

    def say(self, line: str) -> None:
        self._said_at = time.monotonic()
        print(line, flush=True)

    def close(self) -> None:
        self.show({})


class _NotebookBars(_LogLines):
    """Text that is replaced in place, which needs no widgets."""

    def __init__(self) -> None:
        super().__init__()
        display = importlib.import_module("IPython.display").display
        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, fractions: dict[str, float]) -> None:
        lines = (f"{'█' * round(30 * f):░<30} {f:4.0%}  {name}" for name, f in fractions.items())
        self._handle.update({"text/plain": "\n".join(lines)}, raw=True)


class RunDisplay:
    """Progress on a terminal, in a notebook or in a log, and the board after each record.

    Any thread may tell it what the run does.
    """

    def __init__(self, jobs: int) -> None:
        self._jobs, self._recorded = jobs, 0
        self._fractions: dict[str, float] = {}
        self._lock = threading.RLock()
        self._built = self._to_build = 0
        self._board_due = 0.0

    def __enter__(self) -> Self:
        console = Console()
        kind = (
            _NotebookBars
            if console.is_jupyter
            else _TerminalBars
            if console.is_terminal
            else _LogLines
        )
        self._bars = kind()
        return self

    def __exit__(self, *_: object) -> None:
        self._bars.close()

    def _say(self, line: str) -> None:
        with self._lock:
            self._bars.say(line)

    def _advance(self, name: str, fraction: float) -> None:
        with self._lock:
            self._fractions[name] = min(fraction, 1) if fraction > 0 else 0
            self._bars.show(self._fractions)

    def _finish(self, name: str) -> None:
        self._fractions.pop(name, None)
        self._bars.show(self._fractions)

    def waiting(self, reason: str) -> None:
        self._say(reason)

    def building(self, shards: Sequence[Shard]) -> None:
        self._built, self._to_build = 0, sum(map(_work, shards))
        self._say(f"Solving {sum(map(len, shards)):,} samples")
        self._advance("Data", 0)

    def built(self, shard: Shard) -> None:
        with self._lock:
            self._built += _work(shard)
            self._advance("Data", self._built / self._to_build)
            if self._built == self._to_build:
                self._finish("Data")

    def progressed(self, job: Job, fraction: float) -> None:
        self._advance(job.label, fraction)

    def printed(self, job: Job, line: str) -> None:
        self._say(f"{job.label}: {line}")

    def recorded(self, job: Job, record: Record) -> None:
        outcome = f"FAILED: {record.error}"
        if record.metrics:
            training = formats.seconds(record.cost.train_seconds)
            outcome = f"mrh1 {formats.error(record.metrics.mrh1)}, training {training}"
        elif (traceback := job.directory / "traceback.txt").exists():
            outcome += f"\n    More in {traceback}"
        with self._lock:
            self._finish(job.label)
            self._recorded += 1
            self._say(f"[{self._recorded}/{self._jobs}] {job.label}: {outcome}")
        # Pictures take seconds to draw, and wait for the end. A large board waits longer too.
        if (started := time.monotonic()) >= self._board_due:
            write_pages(job.results, with_pictures=False)
            if (seconds := time.monotonic() - started) > QUICK_BOARD_SECONDS:
                self._board_due = started + seconds / BOARD_SHARE


def print_results(records: Sequence[Record], results: Results, out: Path) -> None:
    """Write the final board, and print this run's scores."""
    for problem in () if are_current(results) else write_pages(results):
        print(f"Left off the board: {problem}")
    lines = []
    for record in sorted(records, key=lambda r: (r.case, r.model, r.seed)):
        model = f"{record.label} (shortened)" if record.shortened else record.label
        scores = (
            [*map(formats.error, record.metrics.known().values())] if record.metrics else ["failed"]
        )
        lines.append([record.case, model, str(record.seed), *scores, *[""] * (4 - len(scores))])
    headers = ["case", "model", "seed", "mrh1", "mrl2", "mrh1_ref", "mrl2_ref"]
    print(f"\n{tabulate(lines, headers, disable_numparse=True)}")
    seeds: dict[str, list[Record]] = {}
    for record in sorted(records, key=lambda r: (r.case, r.model, r.seed)):
        seeds.setdefault(f"{record.case} {record.label}", []).append(record)
        if record.divergence:
            print(f"{record.case} {record.label} seed {record.seed}: {record.divergence}")
    for row, found in seeds.items():
        if repeats := len(found) - len(distinct_seeds(found)):
            print(f"{row}: {repeated_seeds(repeats)}")
    print(f"\nThe board: {out / 'README.md'} and {out / 'index.html'}")
