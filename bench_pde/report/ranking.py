"""Ranks: by the cases at the floor and then by error, with ties where differences are noise."""

import functools
import math
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bench_pde.fem.grid import Field
from bench_pde.report.rows import QUOTED, SMALLEST_ERROR, Row, SuiteRows, read_other_files

DRAWS = 1000
# A model beats another if it does in this share of the draws: a two-sided 95 % interval.
CONFIDENCE = 0.975
# Relative differences below this are the rounding of the stored sums.
RESOLUTION = 1e-6


def _generator(*names: str) -> np.random.RandomState:
    """The legacy generator, whose streams numpy keeps fixed, so that pages stay the same."""
    return np.random.RandomState(zlib.crc32("/".join(names).encode()))


@functools.cache
def _resampling(case: str, groups: int) -> Field:
    """How often each draw takes each group of test samples. All models share it: it is paired."""
    return _generator(case).multinomial(groups, np.full(groups, 1 / groups), DRAWS)


def log_error_draws(row: Row, metric: str) -> Field:
    """Plausible values of log(error), given the test samples and the spread over seeds."""
    if row.is_public:  # The summary has no errors by sample.
        return np.full(DRAWS, math.log(max(row.scores[metric].mean, SMALLEST_ERROR)))
    sums = [record.groups[metric] for record in row.records]  # type: ignore[index]
    weights = _resampling(row.case, len(sums[0].errors))
    by_seed = np.array([np.sqrt((weights @ s.errors) / (weights @ s.norms)) for s in sums])
    draws: Field = np.log(np.maximum(by_seed.mean(0), SMALLEST_ERROR))
    if len(sums) > 1:
        score = row.scores[metric]
        standard_error = (score.std or 0) / max(score.mean, SMALLEST_ERROR) / math.sqrt(len(sums))
        draws += standard_error * _generator(row.case, row.model).standard_t(len(sums) - 1, DRAWS)
    return draws


def ranks(draws: Sequence[Field], floors: Sequence[int] | None = None) -> list[int]:
    """1 plus the number of contenders with more `floors`, or as many and a clearly lower error."""
    errors, reached = np.array(draws), np.array(floors or [0] * len(draws))
    places = []
    for own, ours in zip(errors, reached, strict=True):
        is_lower = np.count_nonzero(errors < own - RESOLUTION, axis=1) / DRAWS >= CONFIDENCE
        places.append(1 + int(np.sum((reached > ours) | ((reached == ours) & is_lower))))
    return places


@functools.lru_cache(maxsize=32)
def case_winners(suite: SuiteRows, metric: str) -> set[Row]:
    """For each case and track with a contest, the rows that no other beats."""
    contests = defaultdict(list)
    for row in (
        row for row in suite.rows if row.is_contender and metric in row.scores and metric != QUOTED
    ):
        contests[row.case, row.track].append(row)
    return {
        row
        for rows in contests.values()
        for row, rank in zip(rows, ranks([log_error_draws(r, metric) for r in rows]), strict=True)
        if rank == 1 and len(rows) > 1
    }


@dataclass
class Standing:
    """One model over the suite's cases. With an `obstacle`, it has no overall score or rank."""

    rows: list[Row]
    obstacle: str | None
    at_floor: int
    rank: str = ""

    @property
    def worst(self) -> Row:
        return max(self.rows, key=lambda row: row.mrh1)

    def overall(self, metric: str) -> float:
        """The geometric mean over cases."""
        means = [max(row.scores[metric].mean, SMALLEST_ERROR) for row in self.rows]
        return math.exp(sum(map(math.log, means)) / len(means))


def _obstacle(rows: list[Row], cases: list[str]) -> str | None:
    reasons = [f"{row.case}: {row.flaw}" for row in rows if row.flaw]
    present = {row.case for row in rows}
    if missing := [case for case in cases if case not in present]:
        named = ", ".join(missing) if len(missing) <= 2 else f"{len(missing)} of {len(cases)} cases"
        reasons.append(f"missing {named}")
    records = [record for row in rows for record in row.records]
    if len({record.hashes.adapter for record in records}) > 1 or read_other_files(records):
        reasons.append("its cases come from different versions of the adapter")
    return "; ".join(reasons) or None


@functools.lru_cache(maxsize=32)
def standings(suite: SuiteRows, track: str) -> list[Standing]:
    """Ranked models first, then published, shortened and incomplete ones."""
    by_model: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in suite.rows:
        if row.track == track and row.case in suite.protocol.cases and row.flaw != "other version":
            by_model[row.model, row.origin].append(row)
    found = [
        Standing(rows, _obstacle(rows, suite.protocol.cases), sum(map(suite.reaches_floor, rows)))
        for rows in by_model.values()
    ]
    ranked = [one for one in found if not one.obstacle and one.rows[0].is_contender]
    draws = [np.mean([log_error_draws(r, "mrh1") for r in s.rows], axis=0) for s in ranked]
    places = ranks(draws, [one.at_floor for one in ranked])
    for standing, place in zip(ranked, places, strict=True):
        standing.rank = f"{place}=" if places.count(place) > 1 else str(place)

    def order(one: Standing) -> tuple[bool, bool, bool, tuple[int, float], str]:
        score = (0, 0.0) if one.obstacle else (-one.at_floor, one.overall("mrh1"))
        return not one.rank, bool(one.obstacle), one.rows[0].shortened, score, one.rows[0].label

    return sorted(found, key=order)
