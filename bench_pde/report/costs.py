"""Cost in solves, and what a model that reaches the floor gains over the solver."""

import math
import statistics
from collections import defaultdict

from bench_pde.report.rows import Row, SuiteRows

PREDICTION = "predict_seconds_per_sample"
TRAINING = "train_seconds"


def _solver_rows(suite: SuiteRows, row: Row) -> list[Row]:
    """Those of the row's case and hardware."""
    return [
        other
        for other in suite.rows_of(row.case)
        if other.track == "solver"
        and other.hardware == row.hardware
        and other.is_contender
        and not other.self_reported
    ]


def _solve_seconds(suite: SuiteRows, row: Row) -> float | None:
    """A record that timed no solver itself borrows the time of `multigrid` on its hardware."""
    if own := row.cost("solve_seconds"):
        return own
    exact = (one.cost(PREDICTION) for one in _solver_rows(suite, row) if one.model == "multigrid")
    return next(exact, None)


def in_solves(suite: SuiteRows, row: Row, name: str = PREDICTION) -> float | None:
    """One of the row's times, over that of a full solve on the same machine."""
    seconds, unit = row.cost(name), _solve_seconds(suite, row)
    return seconds / unit if unit and seconds is not None else None


def speedup(suite: SuiteRows, row: Row) -> float | None:
    """Over the solver's cheapest effort whose MRH1 is at most the model's. Only at the floor."""
    own, full = row.cost(PREDICTION), _solve_seconds(suite, row)
    if row.track == "solver" or not (suite.reaches_floor(row) and own and full):
        return None
    if measured := row.cost("speedup"):
        return measured
    rivals = [one for one in _solver_rows(suite, row) if one.mrh1 <= row.mrh1]
    return min([full, *(r.cost(PREDICTION) or full for r in rivals)]) / own


def break_even(suite: SuiteRows, row: Row) -> float | None:
    """The queries after which that speed-up has paid for data and training. inf means never."""
    costs = [in_solves(suite, row), in_solves(suite, row, TRAINING)]
    costs += [row.cost("full_solves_spent"), row.cost("validation_samples")]
    known, gain = [cost for cost in costs if cost is not None], speedup(suite, row)
    if gain is None or len(known) < len(costs):
        return None
    own, *outlay = known
    return math.ceil(sum(outlay) / (own * (gain - 1))) if gain > 1 else math.inf


def solver_curve(suite: SuiteRows, case: str) -> list[tuple[float, float]]:
    """(solves, MRH1) for each effort: the median of what the case's records measured."""
    curves = defaultdict(list)
    for record in (r for row in suite.rows_of(case) if not row.flaw for r in row.records):
        if record.solver_curve and (unit := record.cost.solve_seconds):
            points = sorted(record.solver_curve, reverse=True)
            # Jobs with as many threads have the same samples, and so the same efforts.
            kind = (record.environment.threads, len(points))
            curves[kind].append([(seconds / unit, error) for error, seconds in points])
    efforts = zip(*max(curves.values(), key=len, default=[]), strict=True)
    medians = ([*map(statistics.median, zip(*same, strict=True))] for same in efforts)
    return [(cost, error) for cost, error in medians]
