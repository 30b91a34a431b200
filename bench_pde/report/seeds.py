"""Estimating how far a row's error may be from its model's mean error over all training seeds."""

import functools
import math
import zlib
from collections import defaultdict

import numpy as np

from bench_pde.fem.grid import Field
from bench_pde.report.rows import Row
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.results.floors import SMALLEST_ERROR

DRAWS = 1000
# The least standard deviation of log(error) that is assumed for a model that has only one seed on
# every case. It is about twice the largest that a row of the public leaderboard shows.
ASSUMED_SPREAD = 0.3


def generator(*names: str) -> np.random.RandomState:
    """Return a random generator that is seeded by these names, and is the same in every NumPy."""
    return np.random.RandomState(zlib.crc32("/".join(names).encode()))


def _relative_spread(row: Row, metric: str) -> float:
    """Return the standard deviation of a row's error over its seeds, divided by the mean."""
    return (row.scores[metric].std or 0) / max(row.scores[metric].mean, SMALLEST_ERROR)


@functools.lru_cache(maxsize=64)
def _pooled(suite: SuiteRows, metric: str) -> dict[str, tuple[float, int]]:
    """Return each model's relative spread over seeds, pooled over its cases, by the model's label.

    Each spread comes with its degrees of freedom.
    """
    squares: dict[str, list[float]] = defaultdict(list)
    for row in suite.rows:
        if row.is_contender and row.seeds > 1 and metric in row.scores:
            squares[row.label] += [_relative_spread(row, metric) ** 2] * (row.seeds - 1)
    return {
        name: (math.sqrt(sum(values) / len(values)), len(values))
        for name, values in squares.items()
    }


def _luck(row: Row, freedom: int | None) -> Field:
    """Return draws from Student's t distribution, or from the normal if `freedom` is None.

    A seed that is lucky on one case may be lucky on all, so a model's cases share their draws.
    """
    random = generator(row.label)
    normal = random.standard_normal(DRAWS)
    if freedom is None:
        return normal
    return np.asarray(normal / np.sqrt(random.chisquare(freedom, DRAWS) / freedom))


def seed_noise(suite: SuiteRows, row: Row, metric: str) -> Field:
    """Return random draws of the noise that training seeds add to the log of a row's error."""
    if not row.is_stochastic:
        return np.zeros(DRAWS)
    if row.seeds > 1:
        return _relative_spread(row, metric) / math.sqrt(row.seeds) * _luck(row, row.seeds - 1)
    pooled = _pooled(suite, metric.removesuffix("_ref"))
    if row.label in pooled:
        spread, freedom = pooled[row.label]
        noise = spread * _luck(row, freedom)
    else:
        noise = max([ASSUMED_SPREAD, *(spread for spread, _ in pooled.values())]) * _luck(row, None)
    if floor := suite.floors.get(row.case, {}).get(metric):
        # Against the reference, a seed moves only what the model adds to the floor.
        share = 1 - (floor / max(row.scores[metric].mean, floor)) ** 2
        noise = np.log1p(share * np.expm1(2 * noise.clip(-10, 10))) / 2
    return noise
