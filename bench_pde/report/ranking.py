"""Ranks: by the cases at the floor and then by error, with ties where differences are noise."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bench_pde.data.suites import TRACKS
from bench_pde.fem.grid import Field
from bench_pde.report.rows import OTHER_VERSION, MeasuredRow, Row
from bench_pde.report.seeds import DRAWS, generator, seed_noise
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.results.floors import NEAR_FLOOR, SMALLEST_ERROR

# A model beats another if it does in this share of the draws: a two-sided 95 % interval.
CONFIDENCE = 0.975
# Relative differences below this are the rounding of the stored sums.
RESOLUTION = 1e-6


@functools.cache
def _resampling(case: str, groups: int) -> Field:
    """Return how often each draw takes each group of test samples, which all models share."""
    return generator(case).multinomial(groups, np.full(groups, 1 / groups), DRAWS)


def _log_errors(suite: SuiteRows, row: Row, metric: str) -> Field:
    """Return draws of the log error, given the test samples and the spread over seeds."""
    errors = np.full(DRAWS, row.scores[metric].mean)
    if isinstance(row, MeasuredRow) and metric in row.records[0].groups:
        sums = [record.groups[metric] for record in row.records]
        weights = _resampling(row.case, len(sums[0].errors))
        errors = np.mean([np.sqrt((weights @ s.errors) / (weights @ s.norms)) for s in sums], 0)
    return np.asarray(np.log(np.maximum(errors, SMALLEST_ERROR)) + seed_noise(suite, row, metric))


def _at_floor(suite: SuiteRows, row: Row) -> Field:
    """Return whether the row reaches the H1 floor, for each draw of its seeds."""
    if not (multiple := suite.times_the_floor(row, "h1")):
        return np.zeros(DRAWS)
    return seed_noise(suite, row, "mrh1_ref") <= math.log(NEAR_FLOOR / multiple)


def _beaten(
    suite: SuiteRows, models: Sequence[Sequence[Row]], metric: str, *, by_floor: bool = False
) -> Field:
    """Return a matrix that says at [i, j] whether model j clearly beats model i."""
    if len(models) < 2:
        return np.zeros((len(models), len(models)))
    errors = np.array([np.mean([_log_errors(suite, r, metric) for r in one], 0) for one in models])
    floors = by_floor * np.array([np.sum([_at_floor(suite, r) for r in one], 0) for one in models])
    draws = (
        (floors > reached) | ((floors == reached) & (errors < own - RESOLUTION))
        for own, reached in zip(errors, floors, strict=True)
    )
    return np.array([by.mean(1) >= CONFIDENCE for by in draws])


def ranks(suite: SuiteRows, rows: Sequence[Row], metric: str) -> list[int]:
    """Return the rank of each row of one case: 1 plus the number of rows that beat it."""
    beaten = _beaten(suite, [[row] for row in rows], metric)
    return [1 + int(count) for count in beaten.sum(1)]


def winners(suite: SuiteRows, rows: Iterable[Row], metric: str) -> set[Row]:
    """Return the rows that no other beats, in each case and track that has several."""
    contests = defaultdict(list)
    for row in (row for row in rows if row.is_contender and metric in row.scores):
        contests[row.case, row.track].append(row)
    return {
        row
        for contenders in contests.values()
        for row, rank in zip(contenders, ranks(suite, contenders, metric), strict=True)
        if rank == 1 and len(contenders) > 1
    }


@dataclass(eq=False)
class Standing:
    """One model over the suite's cases. With an `obstacle`, it has no overall score or rank."""

    rows: list[Row]
    obstacle: str | None
    at_floor: int
    rank: str = ""

    @property
    def label(self) -> str:
        return self.rows[0].label

    def overall(self, metric: str) -> float:
        """Return the geometric mean over the cases."""
        means = [max(row.scores[metric].mean, SMALLEST_ERROR) for row in self.rows]
        return math.exp(sum(map(math.log, means)) / len(means))


def _obstacle(rows: list[Row], cases: list[str]) -> str | None:
    reasons = [f"{row.case}: {row.flaw}" for row in rows if row.flaw]
    present = {row.case for row in rows}
    if missing := [case for case in cases if case not in present]:
        named = ", ".join(missing) if len(missing) <= 2 else f"{len(missing)} of {len(cases)} cases"
        reasons.append(f"missing {named}")
    if rows[0].version:
        reasons.append("its cases were run with different options or versions of the adapter")
    return "; ".join(reasons) or None


@functools.lru_cache(maxsize=32)
def standings(suite: SuiteRows, track: str) -> list[Standing]:
    """Return the ranked models of a track, and then the published, shortened and incomplete."""
    by_model: dict[str, list[Row]] = defaultdict(list)
    for row in suite.rows:
        if row.track == track and row.case in suite.protocol.cases and row.flaw != OTHER_VERSION:
            by_model[row.label].append(row)
    found = [
        Standing(
            rows,
            _obstacle(rows, suite.protocol.cases),
            sum(suite.reaches_floor(row, "h1") for row in rows),
        )
        for rows in by_model.values()
    ]

    def order(one: Standing) -> tuple[bool, bool, bool, tuple[int, float], str]:
        row, score = one.rows[0], (0, 0.0) if one.obstacle else (-one.at_floor, one.overall("mrh1"))
        return bool(one.obstacle), not row.is_contender, row.shortened, score, row.label

    found.sort(key=order)
    ranked = [one for one in found if not one.obstacle and one.rows[0].is_contender]
    beaten = _beaten(suite, [one.rows for one in ranked], "mrh1", by_floor=True)
    for k, standing in enumerate(ranked):
        # A model that few beat since it is so noisy is not ahead of those above it.
        place = 1 + int(beaten[k:].sum(1).min())
        is_apart = place == k + 1 and beaten[k].sum() + beaten[:, k].sum() == len(ranked) - 1
        standing.rank = str(place) if is_apart else f"{place}="
    return found


def on_cases_run(suite: SuiteRows) -> SuiteRows:
    """Return the suite, narrowed to the cases that were run while no model has them all."""
    own = suite.measured
    labels = {row.label for row in own}
    every = (standing for track in TRACKS for standing in standings(suite, track))
    if any(standing.label in labels and not standing.obstacle for standing in every):
        return suite
    run = {row.case for row in own}
    cases = [case for case in suite.protocol.cases if case in run]
    return suite.on_cases(cases or sorted(run))
