"""Timing jobs in turns, so that a machine's drift cancels in the ratios of their times."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bench_pde.errors import UsageError
from bench_pde.system.timing import rounded

# Does its job once, and returns the seconds that count.
Stopwatch = Callable[[], float]
Quartiles = tuple[float, float, float]

BLOCK_SECONDS = 0.01
# A block also lasts this share of the slowest job, or a short one would hold most of the noise.
BLOCK_SHARE = 1 / 8
# The rounds are pooled into so many runs, and a ratio's quartiles are those of the runs.
RUNS = 6
# A ratio is steady if its interquartile range is under this share of its median.
STEADY_SPREAD = 0.1
# The budget: no further round begins after so many, or after so long.
MAX_ROUNDS = 96
BUDGET_SECONDS = 30
BUDGET_VARIABLE = "BENCH_PDE_TIMING_SECONDS"


@dataclass(frozen=True)
class Turns:
    seconds: NDArray[np.float64]
    """(rounds, jobs)."""

    def ratio(self, job: int, other: int) -> Quartiles:
        """A run has the median of its consecutive rounds, so more rounds narrow the spread."""
        ratios = self.seconds[:, job] / np.maximum(self.seconds[:, other], 1e-12)
        runs = [np.median(part) for part in np.array_split(ratios, RUNS)]
        low, median, high = map(rounded, np.percentile(runs, (25, 50, 75)))
        return low, median, high

    @property
    def is_steady(self) -> bool:
        """Whether the first job's ratio to each of the others is."""
        ratios = (self.ratio(0, other) for other in range(1, self.seconds.shape[1]))
        return all(high - low < STEADY_SPREAD * median for low, median, high in ratios)


def block(job: Stopwatch, least_seconds: float) -> float:
    """The mean seconds of as many calls as fill this time."""
    started, seconds = time.perf_counter(), [job()]
    while time.perf_counter() - started < least_seconds:
        seconds.append(job())
    return math.fsum(seconds) / len(seconds)


def budget_seconds() -> float:
    text = os.environ.get(BUDGET_VARIABLE, "").strip() or str(BUDGET_SECONDS)
    if not text.replace(".", "", 1).isdecimal():
        raise UsageError(f"{BUDGET_VARIABLE} must be a number of seconds, not {text!r:.80}")
    return float(text)


def in_turns(jobs: Sequence[Stopwatch]) -> Turns:
    """In each round, every job has a block. The order is reversed from round to round."""
    started, table = time.perf_counter(), np.zeros((MAX_ROUNDS, len(jobs)))
    least = max(BLOCK_SECONDS, BLOCK_SHARE * max(job() for job in jobs))
    for done in range(1, MAX_ROUNDS + 1):
        for index in range(len(jobs))[:: 1 if done % 2 else -1]:
            table[done - 1, index] = block(jobs[index], least)
        is_late = done >= RUNS and time.perf_counter() - started > budget_seconds()
        if is_late or (done % RUNS == 0 and Turns(table[:done]).is_steady):
            break
    return Turns(table[:done])
