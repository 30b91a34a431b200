"""Cost in solves, and what a model that is as accurate as the solver gains over it."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from bench_pde.report import formats, terms
from bench_pde.report.rows import Row
from bench_pde.report.seed_costs import FULL_SOLVE, SeedCosts
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.results.record import Record

PREDICTION = "predict_seconds_per_sample"
TRAINING = "train_seconds"
# A speed-up within this factor of 1 is a tie.
TIE = 1.1


@dataclass(frozen=True)
class Ratio:
    """A ratio of two times, such as a cost in solves or a speed-up."""

    value: float
    spread: float = 0.0
    """The interquartile range, as a share of the value."""
    marks: str = ""
    """The symbols from `terms.COST_MARKS` that follow the value in a table."""

    @property
    def digits(self) -> str:
        """The value as text, with no more digits than its spread supports."""
        return formats.ratio(self.value, self.spread * self.value)

    @property
    def kind(self) -> str:
        """How reliably the ratio was timed, which is "once", "unsteady" or "steady"."""
        kinds = {terms.TIMED_ONCE: "once", terms.UNSTEADY: "unsteady", "": "steady"}
        return next(kind for mark, kind in kinds.items() if mark in self.marks)

    @property
    def is_on_gpu(self) -> bool:
        return terms.ON_GPU in self.marks

    def __str__(self) -> str:
        return self.digits + self.marks


def median_ratio(ratios: Sequence[Ratio | None]) -> Ratio | None:
    """Return the median of the ratios, with all their marks.

    Return None if a ratio is missing, or if only some of them were timed on a GPU.
    """
    known = [ratio for ratio in ratios if ratio]
    if len(known) < len(ratios) or len({ratio.is_on_gpu for ratio in known}) != 1:
        return None
    marks = (mark for mark in terms.COST_MARKS if any(mark in ratio.marks for ratio in known))
    value = statistics.median(ratio.value for ratio in known)
    return Ratio(value, statistics.median(ratio.spread for ratio in known), "".join(marks))


def _ratio(seed: SeedCosts, value: float, kind: Literal["solves", "speedup"]) -> Ratio:
    """Return `value` with the spread and the marks of the seed's timing of this kind."""
    unit = terms.OWN_SOLVER if seed.has_own_solver else ""
    unit += terms.ON_GPU if seed.is_on_gpu else ""
    if not (seed.timing and (quartiles := getattr(seed.timing, kind))):
        shared = terms.SHARED if seed.cost.cores_shared else ""
        return Ratio(value, marks=terms.TIMED_ONCE + shared + unit)
    low, median, high = quartiles
    unsteady = "" if seed.timing.is_steady else terms.UNSTEADY
    return Ratio(value, (high - low) / (median or 1), unsteady + unit)


def _solver_rows(suite: SuiteRows, row: Row) -> list[Row]:
    """Return the ranked rows of classical solvers that have the case and the machine of `row`."""
    return [
        other
        for other in suite.rows_of(row.case)
        if other.track == "solver"
        and other.hardware == row.hardware
        and other.is_contender
        and not other.self_reported
    ]


def _borrowed_solve(suite: SuiteRows, row: Row) -> float | None:
    """Return the seconds of one solve from the solver's row on the same case and machine."""
    seconds = (
        solver.cost(PREDICTION)
        for solver in _solver_rows(suite, row)
        if solver.model in terms.FULL_SOLVERS
    )
    return next(seconds, None)


def in_solves(suite: SuiteRows, row: Row) -> Ratio | None:
    """Return the time of a prediction, divided by that of a full solve on the same machine."""
    if not (seed := row.shown_costs):
        return None
    seconds = seed.cost.predict_seconds_per_sample
    unit = seed.cost.solve_seconds or _borrowed_solve(suite, row)
    return _ratio(seed, seconds / unit, "solves") if seconds and unit else None


def cpu_solves(suite: SuiteRows, row: Row) -> Ratio | None:
    """Return the cost of a prediction in solves, or None unless it was timed on a CPU."""
    cost = in_solves(suite, row)
    return None if cost and cost.is_on_gpu else cost


def training_solves(suite: SuiteRows, row: Row) -> float | None:
    """Return the row's training time as a number of solves, or None if it is not known."""
    units = [seed.training_solve_seconds or _borrowed_solve(suite, row) for seed in row.seed_costs]
    seconds = row.cost(TRAINING)
    if seconds is None or not all(units):
        return None
    return seconds / statistics.median(filter(None, units))


@dataclass(frozen=True)
class Contest:
    """A model's speed against the cheapest solver setting that is as accurate in both norms."""

    speedup: Ratio
    cost: Ratio
    """The model's cost in solves."""
    rival: str
    """The name of the solver setting."""
    is_lower_bound: bool = False
    """Whether the setting was matched in the H1 norm alone, as releases before 0.9 did.

    A setting that also matches in L2 costs at least as much, and at most a full solve.
    """

    @property
    def rival_solves(self) -> Ratio:
        """The cost of the solver setting, in full solves."""
        return Ratio(self.speedup.value * self.cost.value, self.speedup.spread)

    @property
    def is_won(self) -> bool:
        """Whether the model is clearly faster than the solver setting."""
        return self.speedup.value > TIE

    @property
    def is_lost(self) -> bool:
        """Whether the model is clearly slower, even if its speed-up is only a lower bound."""
        highest = 1 / self.cost.value if self.is_lower_bound else self.speedup.value
        return highest < 1 / TIE

    def __str__(self) -> str:
        if self.is_lower_bound and self.is_lost:
            return "slower"
        if self.is_lower_bound:
            return f"at least {self.speedup}"
        return str(self.speedup) if self.is_won or self.is_lost else f"about 1{self.speedup.marks}"


def contest(suite: SuiteRows, row: Row) -> Contest | None:
    """Compare the row's speed with the solver's at equal accuracy.

    Return None for a solver, for an untimed row, and for a row that is less accurate than the
    solver in either norm.
    """
    if row.track == "solver" or not suite.is_as_accurate_as_solver(row):
        return None
    if not ((cost := in_solves(suite, row)) and (seed := row.shown_costs)):
        return None
    if speedup := seed.cost.speedup:
        is_bound = not seed.is_matched_in_l2 and seed.rival != FULL_SOLVE
        return Contest(_ratio(seed, speedup, "speedup"), cost, seed.rival, is_bound)
    costs = [
        (other_cost.value, other.model)
        for other in _solver_rows(suite, row)
        if all(other.scores[metric].mean <= row.scores[metric].mean for metric in ("mrh1", "mrl2"))
        and (other_cost := in_solves(suite, other))
    ]
    solves, rival = min([(1.0, FULL_SOLVE), *costs])
    return Contest(Ratio(solves / cost.value, marks=cost.marks), cost, rival)


def break_even(suite: SuiteRows, row: Row) -> float | None:
    """Return the number of predictions after which a model has saved its data and training time.

    The result is infinite if the model never does so, and None if that is not known.
    """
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
    """Return the row's break-even as text, with "at most" if it is an upper bound."""
    race, text = contest(suite, row), formats.queries(break_even(suite, row))
    return f"at most {text}" if race and race.is_won and race.is_lower_bound else text


def solver_curve(suite: SuiteRows, case: str) -> list[tuple[float, float]]:
    """Return the cost in solves and the MRH1 of each solver setting on a case.

    Both are medians over the records that timed these settings on a CPU.
    """
    curves = defaultdict(list)
    for record in (r for row in suite.measured_on(case) if not row.flaw for r in row.records):
        if (
            record.solver_curve
            and not record.is_timed_on_gpu
            and (unit := record.cost.solve_seconds)
        ):
            points = sorted(record.solver_curve, reverse=True)
            # Jobs with equal thread counts time the same samples, and so the same settings.
            kind = (record.environment.threads, len(points))
            curves[kind].append([(seconds / unit, error) for error, seconds in points])
    by_setting = zip(*max(curves.values(), key=len, default=[]), strict=True)
    medians = (
        [*map(statistics.median, zip(*points_of_setting, strict=True))]
        for points_of_setting in by_setting
    )
    return [(cost, error) for cost, error in medians]


def describe_cost(record: Record) -> str:
    """Return a phrase with a record's cost in solves, and with the spread of its timing."""
    if not (timing := record.timing):
        return "timed once"
    low, median, high = timing.solves
    solver = " of the problem's own solver" if record.own_solver else ""
    steady = "" if timing.is_steady else ", which is not steady"
    return (
        f"{median:.3g} solves{solver}, with quartiles of {low:.3g} and {high:.3g} "
        f"after {timing.rounds} rounds{steady}"
    )
