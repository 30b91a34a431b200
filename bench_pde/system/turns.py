"""Times jobs in alternation, so that a machine's drift cancels in the ratios of their times."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bench_pde.errors import UsageError
from bench_pde.system.timing import rounded

# A Stopwatch does its job once, and returns the seconds that count.
Stopwatch = Callable[[], float]
Quartiles = tuple[float, float, float]

# A job is repeated in a block that lasts at least this long.
BLOCK_SECONDS = 0.01
# A block also lasts at least this share of the slowest job's time. Otherwise, the blocks of a short
# job would cause most of the noise.
BLOCK_SHARE = 1 / 8
# Consecutive rounds are pooled into this number of runs. The quartiles of a ratio are taken over
# the runs.
RUNS = 6
# A ratio is steady if its interquartile range is under this share of its median.
STEADY_SPREAD = 0.1
# No further round begins after this number of rounds, or after this time.
MAX_ROUNDS = 96
BUDGET_SECONDS = 30
BUDGET_VARIABLE = "BENCH_PDE_TIMING_SECONDS"


@dataclass(frozen=True)
class Turns:
    """The times of several jobs that were measured in alternation, over several rounds."""

    seconds: NDArray[np.float64]
    """The seconds for one call, in an array of shape (rounds, jobs)."""

    def ratio(self, job: int, other: int) -> Quartiles:
        """Return the quartiles of the time of job number `job` divided by that of job `other`.

        The quartiles are taken over runs, each of which is the median of consecutive rounds. More
        rounds therefore narrow the spread.
        """
        ratios = self.seconds[:, job] / np.maximum(self.seconds[:, other], 1e-12)
        runs = [np.median(part) for part in np.array_split(ratios, RUNS)]
        low, median, high = map(rounded, np.percentile(runs, (25, 50, 75)))
        return low, median, high

    @property
    def is_steady(self) -> bool:
        """Whether the first job's time has a steady ratio to the time of every other job."""
        ratios = (self.ratio(0, other) for other in range(1, self.seconds.shape[1]))
        return all(high - low < STEADY_SPREAD * median for low, median, high in ratios)


def block(job: Stopwatch, least_seconds: float) -> float:
    """Call `job` repeatedly for at least `least_seconds`, and return the mean seconds of a call."""
    started, seconds = time.perf_counter(), [job()]
    while time.perf_counter() - started < least_seconds:
        seconds.append(job())
    return math.fsum(seconds) / len(seconds)


def budget_seconds() -> float:
    """Return the time limit for timing in turns, which an environment variable can change."""
    text = os.environ.get(BUDGET_VARIABLE, "").strip() or str(BUDGET_SECONDS)
    if not text.replace(".", "", 1).isdecimal():
        raise UsageError(f"{BUDGET_VARIABLE} must be a number of seconds, not {text!r:.80}")
    return float(text)


def in_turns(jobs: Sequence[Stopwatch]) -> Turns:
    """Time the jobs in rounds, until their ratios are steady or the budget is spent.

    In each round, every job runs for one block. The order is reversed from round to round.
    """
    started, table = time.perf_counter(), np.zeros((MAX_ROUNDS, len(jobs)))
    least = max(BLOCK_SECONDS, BLOCK_SHARE * max(job() for job in jobs))
    for done in range(1, MAX_ROUNDS + 1):
        order = range(len(jobs)) if done % 2 else reversed(range(len(jobs)))
        for index in order:
            table[done - 1, index] = block(jobs[index], least)
        is_late = done >= RUNS and time.perf_counter() - started > budget_seconds()
        if is_late or (done % RUNS == 0 and Turns(table[:done]).is_steady):
            break
    return Turns(table[:done])
