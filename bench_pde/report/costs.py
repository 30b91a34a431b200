"""Cost in solves, and what a model that is as accurate as the solver gains over it."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from bench_pde.report import formats, terms
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.results.floors import SMALLEST_ERROR
from bench_pde.results.record import Record

PREDICTION = "predict_seconds_per_sample"
TRAINING = "train_seconds"
# A speed-up within this factor of 1 is a tie.
TIE = 1.1
FULL_SOLVE = "a full solve"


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
    marks = "".join(mark for mark in terms.COST_MARKS if any(mark in one.marks for one in known))
    value, spread = (statistics.median(getattr(x, k) for x in known) for k in ("value", "spread"))
    return Ratio(value, spread, marks)


def _ratio(record: Record, value: float, kind: str) -> Ratio:
    """Return `value` with the spread and the marks of the record's timing of this kind."""
    place = terms.ON_GPU if record.is_timed_on_gpu else ""
    if not (record.timing and (quartiles := getattr(record.timing, kind))):
        shared = terms.SHARED if record.cost.cores_shared else ""
        return Ratio(value, marks=terms.TIMED_ONCE + shared + place)
    low, median, high = quartiles
    unsteady = "" if record.timing.is_steady else terms.UNSTEADY
    return Ratio(value, (high - low) / (median or 1), unsteady + place)


def timed_record(row: Row) -> Record | None:
    """Return the seed whose prediction has the median cost. All the row's timings are its own.

    A cost in solves does not depend on the machine, so every seed that was timed in turns with the
    solver counts, unless some ran on a GPU and others did not.
    """
    device = [record.is_timed_on_gpu for record in row.records[:1]]
    in_turns = [r for r in row.records if r.timing and r.is_timed_on_gpu in device]
    records = sorted(
        (r for r in in_turns or row.timed if r.cost.predict_seconds_per_sample),
        key=lambda r: (r.cost.predict_seconds_per_sample or 0) / (r.cost.solve_seconds or 1),
    )
    return records[len(records) // 2] if records else None


def _solver_rows(suite: SuiteRows, row: Row) -> list[Row]:
    """Return the rows of classical solvers on the same case and machine."""
    return [
        other
        for other in suite.rows_of(row.case)
        if other.track == "solver"
        and other.hardware == row.hardware
        and other.is_contender
        and not other.self_reported
    ]


def _borrowed_solve(suite: SuiteRows, row: Row) -> float | None:
    """Return the time of `multigrid` on the same machine, for a row that timed no solver."""
    exact = (one.cost(PREDICTION) for one in _solver_rows(suite, row) if one.model == "multigrid")
    return next(exact, None)


def in_solves(suite: SuiteRows, row: Row) -> Ratio | None:
    """Return the time of a prediction, divided by that of a full solve on the same machine."""
    if not (record := timed_record(row)):
        return None
    seconds = record.cost.predict_seconds_per_sample
    unit = record.cost.solve_seconds or _borrowed_solve(suite, row)
    return _ratio(record, seconds / unit, "solves") if seconds and unit else None


def cpu_solves(suite: SuiteRows, row: Row) -> Ratio | None:
    """Return the cost by which rows are compared. A solve on a GPU is another unit."""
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
    """A model against the cheapest setting of the solver that is as accurate in both norms."""

    speedup: Ratio
    cost: Ratio
    """The model's cost in solves."""
    rival: str
    """The name of that setting."""
    is_lower_bound: bool = False
    """Whether the setting was matched in the H1 norm alone, as releases before 0.9 did.

    A setting that also matches in L2 costs at least as much, and at most a full solve.
    """

    @property
    def rival_solves(self) -> Ratio:
        return Ratio(self.speedup.value * self.cost.value, self.speedup.spread)

    @property
    def is_won(self) -> bool:
        return self.speedup.value > TIE

    @property
    def is_lost(self) -> bool:
        highest = 1 / self.cost.value if self.is_lower_bound else self.speedup.value
        return highest < 1 / TIE

    def __str__(self) -> str:
        if self.is_lower_bound and self.is_lost:
            return "slower"
        if self.is_lower_bound:
            return f"at least {self.speedup}"
        return str(self.speedup) if self.is_won or self.is_lost else f"about 1{self.speedup.marks}"


def rival_name(record: Record) -> str:
    """Name the solver's setting. A record that was timed once has only the errors of each."""
    if record.timing and record.timing.rival:
        return record.timing.rival
    l2_errors = record.solver_curve_l2 or [0] * len(record.solver_curve)
    matching = [
        (seconds, h1)
        for (h1, seconds), l2 in zip(record.solver_curve, l2_errors, strict=False)
        if h1 <= record.scores["mrh1"] and l2 <= record.scores["mrl2"]
    ]
    _, error = min(matching, default=(0, 0))
    return FULL_SOLVE if error <= SMALLEST_ERROR else f"stopped at {formats.scientific(error, 1)}"


def contest(suite: SuiteRows, row: Row) -> Contest | None:
    """Return None unless the row is as accurate as the solver in both norms."""
    if row.track == "solver" or not suite.is_as_accurate_as_solver(row):
        return None
    if not ((cost := in_solves(suite, row)) and (record := timed_record(row))):
        return None
    if speedup := record.cost.speedup:
        rival = rival_name(record)
        is_bound = not record.solver_curve_l2 and rival != FULL_SOLVE
        return Contest(_ratio(record, speedup, "speedup"), cost, rival, is_bound)
    costs = [
        (other_cost.value, other.model)
        for other in _solver_rows(suite, row)
        if all(other.scores[metric].mean <= row.scores[metric].mean for metric in ("mrh1", "mrl2"))
        and (other_cost := in_solves(suite, other))
    ]
    solves, rival = min([(1.0, FULL_SOLVE), *costs])
    return Contest(Ratio(solves / cost.value, marks=cost.marks), cost, rival)


def break_even(suite: SuiteRows, row: Row) -> float | None:
    """Return the number of predictions that make up for data and training. inf means never."""
    race = contest(suite, row)
    outlay = [
        training_solves(suite, row),
        *map(row.cost, ("full_solves_spent", "validation_samples")),
    ]
    if not race or None in outlay:
        return None
    if race.is_won:
        return math.ceil(sum(filter(None, outlay)) / (race.rival_solves.value - race.cost.value))
    return None if race.is_lower_bound and not race.is_lost else math.inf


def describe_break_even(suite: SuiteRows, row: Row) -> str:
    race, text = contest(suite, row), formats.queries(break_even(suite, row))
    return f"at most {text}" if race and race.is_won and race.is_lower_bound else text


def solver_curve(suite: SuiteRows, case: str) -> list[tuple[float, float]]:
    """Return the cost and MRH1 of each solver setting, as medians over the case's records."""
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
