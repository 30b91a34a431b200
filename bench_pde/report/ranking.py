"""Ranks with ties where differences are noise, and the count at which a model pays off."""

import functools
import math
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bench_pde.fem.grid import Field
from bench_pde.report.rows import SMALLEST_ERROR, Row, SuiteRows, read_other_files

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
    sums = [record.groups[metric] for record in row.records]  # type: ignore[index]
    weights = _resampling(row.case, len(sums[0].errors))
    by_seed = np.array([np.sqrt((weights @ s.errors) / (weights @ s.norms)) for s in sums])
    draws: Field = np.log(np.maximum(by_seed.mean(0), SMALLEST_ERROR))
    if len(sums) > 1:
        score = row.scores[metric]
        standard_error = (score.std or 0) / max(score.mean, SMALLEST_ERROR) / math.sqrt(len(sums))
        draws += standard_error * _generator(row.case, row.model).standard_t(len(sums) - 1, DRAWS)
    return draws


def ranks(draws: Sequence[Field]) -> list[int]:
    """1 plus the number of contenders that are better beyond the noise."""
    return [
        1 + sum(bool(np.mean(other < own - RESOLUTION) >= CONFIDENCE) for other in draws)
        for own in draws
    ]


def is_contender(row: Row) -> bool:
    return not (row.published or row.shortened or row.flaw)


def case_winners(suite: SuiteRows, metric: str) -> set[Row]:
    """For each case and track with a contest, the rows that no other beats."""
    contests = defaultdict(list)
    for row in filter(is_contender, suite.rows):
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
    rank: str = ""

    def overall(self, metric: str) -> float:
        """The geometric mean over cases."""
        means = [max(row.scores[metric].mean, SMALLEST_ERROR) for row in self.rows]
        return math.exp(sum(map(math.log, means)) / len(means))


def _obstacle(rows: list[Row], cases: list[str]) -> str | None:
    reasons = [f"{row.case}: {row.flaw}" for row in rows if row.flaw]
    if missing := [case for case in cases if case not in {row.case for row in rows}]:
        named = ", ".join(missing) if len(missing) <= 2 else f"{len(missing)} of {len(cases)} cases"
        reasons.append(f"missing {named}")
    records = [record for row in rows for record in row.records]
    if len({record.hashes.adapter for record in records}) > 1 or read_other_files(records):
        reasons.append("its cases come from different versions of the adapter")
    return "; ".join(reasons) or None


def standings(suite: SuiteRows, track: str) -> list[Standing]:
    """Ranked models first, then published, shortened and incomplete ones."""
    by_model: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in suite.rows:
        if row.track == track and row.case in suite.protocol.cases and row.flaw != "other version":
            by_model[row.model, row.origin].append(row)
    found = [Standing(rows, _obstacle(rows, suite.protocol.cases)) for rows in by_model.values()]
    ranked = [one for one in found if not one.obstacle and is_contender(one.rows[0])]
    places = ranks([np.mean([log_error_draws(r, "mrh1") for r in s.rows], axis=0) for s in ranked])
    for standing, place in zip(ranked, places, strict=True):
        standing.rank = f"{place}=" if places.count(place) > 1 else str(place)

    def order(one: Standing) -> tuple[bool, bool, bool, float, str]:
        error = 0.0 if one.obstacle else one.overall("mrh1")
        return not one.rank, bool(one.obstacle), one.rows[0].shortened, error, one.rows[0].label

    return sorted(found, key=order)


def solver_rows(suite: SuiteRows, case: str, hardware: str | None) -> list[Row]:
    return [
        row
        for row in filter(is_contender, suite.rows)
        if (row.track, row.case, row.hardware) == ("solver", case, hardware)
        and not row.self_reported
    ]


def _times_of_solver_rows(suite: SuiteRows, row: Row) -> tuple[float, float] | None:
    """For a record that timed no solver itself: a full solve, and its rival, on its hardware."""
    solvers = solver_rows(suite, row.case, row.hardware)
    seconds = {one: one.cost("predict_seconds_per_sample") or 0.0 for one in solvers}
    if not (exact := next((one for one in solvers if one.model == "multigrid"), None)):
        return None
    error = row.scores["mrh1"].mean
    rivals = (one for one in solvers if one is exact or one.scores["mrh1"].mean <= error)
    return seconds[exact], min(seconds[one] for one in rivals)


def break_even(suite: SuiteRows, row: Row) -> float | None:
    """The queries after which a model has paid for its data and training. inf means never.

    The rival is the solver's cheapest effort whose MRH1 is at most the model's, and data costs
    full solves. None if a figure that this needs is missing.
    """
    names = (
        "predict_seconds_per_sample",
        "train_seconds",
        "full_solves_spent",
        "validation_samples",
    )
    costs = [cost for name in names if (cost := row.cost(name)) is not None]
    if row.track == "solver" or row.flaw or len(costs) < len(names):
        return None
    own, training, solves, validation = costs
    full, speedup = row.cost("solve_seconds"), row.cost("speedup")
    times = (full, own * speedup) if full and speedup else _times_of_solver_rows(suite, row)
    if not times:
        return None
    full, rival = times
    return (
        math.ceil((training + (solves + validation) * full) / (rival - own))
        if own < rival
        else math.inf
    )
