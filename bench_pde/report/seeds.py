"""How far a row's error may be from that of its model over all seeds."""

import functools
import math
import zlib
from collections import defaultdict

import numpy as np

from bench_pde.fem.grid import Field
from bench_pde.report.rows import SMALLEST_ERROR, Row, SuiteRows

DRAWS = 1000


def generator(*names: str) -> np.random.RandomState:
    """The legacy generator, whose streams numpy keeps fixed, so that pages stay the same."""
    return np.random.RandomState(zlib.crc32("/".join(names).encode()))


def _relative_spread(row: Row, metric: str) -> float:
    return (row.scores[metric].std or 0) / max(row.scores[metric].mean, SMALLEST_ERROR)


@functools.lru_cache(maxsize=64)
def _pooled(suite: SuiteRows, metric: str) -> dict[tuple[str, ...], tuple[float, int]]:
    """A relative spread and its degrees of freedom: of each model, each track, and all."""
    squares: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for row in suite.rows:
        if row.is_contender and row.seeds > 1 and metric in row.scores:
            for key in ((row.track, row.model), (row.track,), ()):
                squares[key] += [_relative_spread(row, metric) ** 2] * (row.seeds - 1)
    return {key: (math.sqrt(sum(some) / len(some)), len(some)) for key, some in squares.items()}


def seed_noise(suite: SuiteRows, row: Row, metric: str) -> Field | None:
    """Draws to add to log(error). None if it has one seed, and no row of the suite has more."""

    def draw(freedom: int) -> Field:
        return generator(row.case, row.model).standard_t(freedom, DRAWS)

    if not row.is_stochastic:
        return np.zeros(DRAWS)
    if row.seeds > 1:
        return _relative_spread(row, metric) / math.sqrt(row.seeds) * draw(row.seeds - 1)
    pooled = _pooled(suite, metric.removesuffix("_ref"))
    keys = ((row.track, row.model), (row.track,), ())
    if not (known := next(filter(None, map(pooled.get, keys)), None)):
        return None
    noise = known[0] * draw(known[1])
    if floor := suite.floors.get(row.case, {}).get(metric):
        # Against the reference, a seed moves only what the model adds to the floor.
        share = 1 - (floor / max(row.scores[metric].mean, floor)) ** 2
        noise = np.log1p(share * np.expm1(2 * noise.clip(-10, 10))) / 2
    return noise
