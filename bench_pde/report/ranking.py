"""Ranking models by their cases at the floor and then by error, with ties where gaps are noise."""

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

# A model beats another if it is better in this share of the draws, as in a two-sided 95 % interval.
CONFIDENCE = 0.975
# Relative differences below this are the rounding of the stored sums.
RESOLUTION = 1e-6


@functools.cache
def _resampling(case: str, groups: int) -> Field:
    """Return how often each bootstrap draw takes each group of test samples: (DRAWS, groups).

    All models on a case share these draws.
    """
    return generator(case).multinomial(groups, np.full(groups, 1 / groups), DRAWS)


def _log_errors(suite: SuiteRows, row: Row, metric: str) -> Field:
    """Return bootstrap draws of the logarithm of a row's error, over test samples and seeds."""
    errors = np.full(DRAWS, row.scores[metric].mean)
    if isinstance(row, MeasuredRow) and metric in row.records[0].groups:
        sums = [record.groups[metric] for record in row.records]
        weights = _resampling(row.case, len(sums[0].errors))
        errors = np.mean([np.sqrt((weights @ s.errors) / (weights @ s.norms)) for s in sums], 0)
    return np.asarray(np.log(np.maximum(errors, SMALLEST_ERROR)) + seed_noise(suite, row, metric))


def _at_floor(suite: SuiteRows, row: Row) -> Field:
    """Return, for each random draw of training noise, whether the row reaches the H1 floor.

    The floor is the solver's own error against the finer reference solution. A row reaches it if
    its error against the reference is at most NEAR_FLOOR times as large.
    """
    if not (multiple := suite.times_the_floor(row, "h1")):
        return np.zeros(DRAWS)
    return seed_noise(suite, row, "mrh1_ref") <= math.log(NEAR_FLOOR / multiple)


def _beaten(
    suite: SuiteRows, models: Sequence[Sequence[Row]], metric: str, *, by_floor: bool = False
) -> Field:
    """Return a matrix that says at [i, j] whether model j clearly beats model i.

    Each model is a list of its rows. With `by_floor`, the number of cases at the floor counts
    before the error does.
    """
    if len(models) < 2:
        return np.zeros((len(models), len(models)))
    by_case = ([_log_errors(suite, row, metric) for row in rows] for rows in models)
    errors = np.array([np.mean(draws, 0) for draws in by_case])
    floors = np.zeros_like(errors)
    if by_floor:
        floors = np.array([np.sum([_at_floor(suite, r) for r in rows], 0) for rows in models])
    draws = (
        (floors > reached) | ((floors == reached) & (errors < own - RESOLUTION))
        for own, reached in zip(errors, floors, strict=True)
    )
    return np.array([wins.mean(1) >= CONFIDENCE for wins in draws])


def ranks(suite: SuiteRows, rows: Sequence[Row], metric: str) -> list[int]:
    """Return the rank of each row of one case, which is 1 plus the number of rows that beat it."""
    beaten = _beaten(suite, [[row] for row in rows], metric)
    return [1 + int(count) for count in beaten.sum(1)]


def winners(suite: SuiteRows, rows: Iterable[Row], metric: str) -> set[Row]:
    """Return the rows that no other row beats, in each case and track that has several rows."""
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
    """One model's rows on the cases of a suite, and its place in the ranking."""

    rows: list[Row]
    why_unranked: str | None
    """The reason why the model has no overall score or rank, such as a missing case."""
    at_floor: int
    """The number of cases on which the model reaches the H1 floor."""
    rank: str = ""
    """The rank, such as "2", or "2=" for a tie. It is empty if the model has no rank."""

    @property
    def label(self) -> str:
        return self.rows[0].label

    def overall(self, metric: str) -> float:
        """Return the geometric mean of the model's errors in this metric over the cases."""
        means = [max(row.scores[metric].mean, SMALLEST_ERROR) for row in self.rows]
        return math.exp(sum(map(math.log, means)) / len(means))


def _reason_for_no_rank(rows: list[Row], cases: list[str]) -> str | None:
    """Return the reason why a model with these rows gets no rank on `cases`, or None."""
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
    """Return the models of one track: the ranked models in order, and then those without a rank."""
    by_model: dict[str, list[Row]] = defaultdict(list)
    for row in suite.rows:
        if row.track == track and row.case in suite.protocol.cases and row.flaw != OTHER_VERSION:
            by_model[row.label].append(row)
    in_track = [
        Standing(
            rows,
            _reason_for_no_rank(rows, suite.protocol.cases),
            sum(suite.reaches_floor(row, "h1") for row in rows),
        )
        for rows in by_model.values()
    ]

    def order(standing: Standing) -> tuple[bool, bool, bool, tuple[int, float], str]:
        row = standing.rows[0]
        score = (
            (0, 0.0) if standing.why_unranked else (-standing.at_floor, standing.overall("mrh1"))
        )
        return bool(standing.why_unranked), not row.is_contender, row.shortened, score, row.label

    in_track.sort(key=order)
    ranked = [
        standing
        for standing in in_track
        if not standing.why_unranked and standing.rows[0].is_contender
    ]
    beaten = _beaten(suite, [standing.rows for standing in ranked], "mrh1", by_floor=True)
    for index, standing in enumerate(ranked):
        # A very noisy model is clearly beaten by few, but must not outrank the models above it.
        place = 1 + int(beaten[index:].sum(1).min())
        is_apart = (
            place == index + 1 and beaten[index].sum() + beaten[:, index].sum() == len(ranked) - 1
        )
        standing.rank = str(place) if is_apart else f"{place}="
    return in_track


def on_cases_run(suite: SuiteRows) -> SuiteRows:
    """Return the suite, narrowed to the cases that were run if no measured model has all cases."""
    own = suite.measured
    labels = {row.label for row in own}
    all_standings = (standing for track in TRACKS for standing in standings(suite, track))
    if any(standing.label in labels and not standing.why_unranked for standing in all_standings):
        return suite
    cases_run = {row.case for row in own}
    cases = [case for case in suite.protocol.cases if case in cases_run]
    return suite.on_cases(cases or sorted(cases_run))
