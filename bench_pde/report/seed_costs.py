"""The costs of one seed of a row, and the choice of the seed whose timing the row shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from bench_pde.report import formats
from bench_pde.results.costs import Cost, Timing
from bench_pde.results.floors import SMALLEST_ERROR
from bench_pde.results.record import Record

FULL_SOLVE = "a full solve"


@dataclass(frozen=True, kw_only=True)
class SeedCosts:
    """All that the leaderboard needs to compare one trained model's cost with the solver's."""

    cost: Cost
    timing: Timing | None
    is_on_gpu: bool
    """Whether the predictions were timed on a GPU."""
    rival: str
    """The name of the cheapest solver setting that is as accurate as the model."""
    is_matched_in_l2: bool
    """Whether that setting was chosen by its L2 error as well as by its H1 error."""
    training_solve_seconds: float | None
    """The time of one full solve on the machine that trained the model."""
    has_own_solver: bool = False
    """Whether a solve is one of the problem's own solver, and not of the benchmark's."""

    @classmethod
    def of(cls, record: Record) -> Self:
        """Return the costs that a successful record states."""
        return cls(
            cost=record.cost,
            timing=record.timing,
            is_on_gpu=record.is_timed_on_gpu,
            rival=_rival_name(record),
            is_matched_in_l2=bool(record.solver_curve_l2),
            training_solve_seconds=record.training_solve_seconds,
            has_own_solver=record.own_solver,
        )


def _rival_name(record: Record) -> str:
    """Return the name of the cheapest solver setting that is as accurate as the record's model.

    A record that was timed only once stores no name, so its setting is named by its error.
    """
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


def on_first_machine(records: Sequence[Record]) -> list[Record]:
    """Return the successful records that ran on the same hardware as the first record."""
    hardware = records[0].environment.hardware
    return [r for r in records if r.environment.hardware == hardware and r.status == "ok"]


def median_timed(records: Sequence[Record]) -> Record | None:
    """Return the seed whose prediction has the median cost, or None if no seed was timed.

    A cost in solves does not depend on the machine, so every seed that was timed in turns with the
    solver counts. A seed counts only if it ran on the same kind of device as the first seed.
    """
    is_on_gpu = records[0].is_timed_on_gpu
    in_turns = [r for r in records if r.timing and r.is_timed_on_gpu == is_on_gpu]
    by_cost = sorted(
        (r for r in in_turns or on_first_machine(records) if r.cost.predict_seconds_per_sample),
        key=lambda r: (r.cost.predict_seconds_per_sample or 0) / (r.cost.solve_seconds or 1),
    )
    return by_cost[len(by_cost) // 2] if by_cost else None
