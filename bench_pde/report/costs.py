"""Cost in solves, and what a model that reaches the floor gains over the solver."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from bench_pde.report import formats, terms
from bench_pde.report.rows import SMALLEST_ERROR, Row, SuiteRows
from bench_pde.results.record import Record

PREDICTION = "predict_seconds_per_sample"
TRAINING = "train_seconds"
# A speed-up within this factor of 1 is a tie.
TIE = 1.1


@dataclass(frozen=True)
class Ratio:
    """A ratio of times. One that was timed once has no known spread."""

    value: float
    spread: float = 0.0
    """The interquartile range, as a share of the value."""
    marks: str = ""

    @property
    def digits(self) -> str:
        return formats.ratio(self.value, self.spread * self.value)

    @property
    def kind(self) -> str:
        kinds = {terms.TIMED_ONCE: "once", terms.UNSTEADY: "unsteady", "": "steady"}
        return next(kind for mark, kind in kinds.items() if mark in self.marks)

    @property
    def is_on_gpu(self) -> bool:
        return terms.ON_GPU in self.marks

    def __str__(self) -> str:
        return self.digits + self.marks


def median_ratio(ratios: Sequence[Ratio | None]) -> Ratio | None:
    known = [one for one in ratios if one]
    if len(known) < len(ratios) or len({one.is_on_gpu for one in known}) != 1:
        return None
    marks = "".join(mark for mark in terms.MARKS if any(mark in one.marks for one in known))
    value, spread = (statistics.median(getattr(x, k) for x in known) for k in ("value", "spread"))
    return Ratio(value, spread, marks)


def _ratio(record: Record, value: float, kind: str) -> Ratio:
    """`value`, with the spread and marks that the record's timing of this kind has."""
    place = terms.ON_GPU if record.is_timed_on_gpu else ""
    if not (record.timing and (quartiles := getattr(record.timing, kind))):
        shared = terms.SHARED if record.cost.cores_shared else ""
        return Ratio(value, marks=terms.TIMED_ONCE + shared + place)
    low, median, high = quartiles
    unsteady = "" if record.timing.is_steady else terms.UNSTEADY
    return Ratio(value, (high - low) / (median or 1), unsteady + place)


def best_timed(row: Row) -> list[Record]:
    """A prediction costs the same for every seed, so those timed in turns stand for all."""
    return [record for record in row.timed if record.timing] or row.timed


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


def _borrowed_solve(suite: SuiteRows, row: Row) -> float | None:
    """For a record that timed no solver itself: the time of `multigrid` on its hardware."""
    exact = (one.cost(PREDICTION) for one in _solver_rows(suite, row) if one.model == "multigrid")
    return next(exact, None)


def in_solves(suite: SuiteRows, row: Row) -> Ratio | None:
    """The time of a prediction, over that of a full solve on the same machine."""

    def of(record: Record) -> Ratio | None:
        seconds = record.cost.predict_seconds_per_sample
        unit = record.cost.solve_seconds or _borrowed_solve(suite, row)
        return _ratio(record, seconds / unit, "solves") if seconds and unit else None

    return median_ratio([*map(of, best_timed(row))])


def cpu_solves(suite: SuiteRows, row: Row) -> Ratio | None:
    """The cost by which rows are compared. A GPU's solves are another unit."""
    cost = in_solves(suite, row)
    return None if cost and cost.is_on_gpu else cost


def training_solves(suite: SuiteRows, row: Row) -> float | None:
    units = [record.training_solve_seconds or _borrowed_solve(suite, row) for record in row.timed]
    seconds = row.cost(TRAINING)
    if seconds is None or not all(units):
        return None
    return seconds / statistics.median(filter(None, units))


@dataclass(frozen=True)
class Contest:
    """A model against its rival: the solver's cheapest effort whose MRH1 is at most the model's."""

    speedup: Ratio
    rival: str
    rival_solves: Ratio

    @property
    def is_won(self) -> bool:
        return self.speedup.value > TIE

    @property
    def is_lost(self) -> bool:
        return self.speedup.value < 1 / TIE

    def __str__(self) -> str:
        return str(self.speedup) if self.is_won or self.is_lost else f"tie{self.speedup.marks}"


def rival_point(record: Record) -> tuple[float, float] | None:
    """The MRH1 and seconds of its rival, on its curve of the solver."""
    enough = (point for point in record.solver_curve if point[0] <= record.scores.get("mrh1", 1))
    return min(enough, key=lambda point: point[1], default=None)


def _rival(record: Record) -> str:
    """A record that was timed once has only the error of each effort."""
    if record.timing and record.timing.rival:
        return record.timing.rival
    error, _ = rival_point(record) or (0, 0)
    is_full = error <= SMALLEST_ERROR
    return "a full solve" if is_full else f"stopped at {formats.scientific(error, 1)}"


def contest(suite: SuiteRows, row: Row) -> Contest | None:
    """Only at the floor, since a fast wrong answer saves nothing."""
    if row.track == "solver" or not (suite.reaches_floor(row) and (cost := in_solves(suite, row))):
        return None
    records = best_timed(row)
    gains = [_ratio(r, gain, "speedup") if (gain := r.cost.speedup) else None for r in records]
    if speedup := median_ratio(gains):
        rival = _rival(records[0])
    else:
        others = (one for one in _solver_rows(suite, row) if one.mrh1 <= row.mrh1)
        costs = [(found.value, one.model) for one in others if (found := in_solves(suite, one))]
        solves, rival = min([(1.0, "a full solve"), *costs])
        speedup = Ratio(solves / cost.value, marks=cost.marks)
    return Contest(speedup, rival, Ratio(speedup.value * cost.value, speedup.spread))


def break_even(suite: SuiteRows, row: Row) -> float | None:
    """The queries after which that speed-up has paid for data and training. inf means never."""
    found, cost = contest(suite, row), in_solves(suite, row)
    outlay = [
        training_solves(suite, row),
        *map(row.cost, ("full_solves_spent", "validation_samples")),
    ]
    if not (found and cost) or None in outlay:
        return None
    saved = found.rival_solves.value - cost.value
    return math.ceil(sum(filter(None, outlay)) / saved) if found.is_won else math.inf


def solver_curve(suite: SuiteRows, case: str) -> list[tuple[float, float]]:
    """(solves, MRH1) for each effort: the median of what the case's records measured."""
    curves = defaultdict(list)
    for record in (
        r for row in suite.rows_of(case) if not (row.flaw or row.is_public) for r in row.records
    ):
        if (
            record.solver_curve
            and not record.is_timed_on_gpu
            and (unit := record.cost.solve_seconds)
        ):
            points = sorted(record.solver_curve, reverse=True)
            # Jobs with as many threads have the same samples, and so the same efforts.
            kind = (record.environment.threads, len(points))
            curves[kind].append([(seconds / unit, error) for error, seconds in points])
    efforts = zip(*max(curves.values(), key=len, default=[]), strict=True)
    medians = ([*map(statistics.median, zip(*same, strict=True))] for same in efforts)
    return [(cost, error) for cost, error in medians]


def describe_cost(record: Record) -> str:
    if not (timing := record.timing):
        return "timed once"
    low, median, high = timing.solves
    steady = "" if timing.is_steady else ", which is not steady"
    return (
        f"{median:.3g} solves, with quartiles of {low:.3g} and {high:.3g} "
        f"after {timing.rounds} rounds{steady}"
    )
