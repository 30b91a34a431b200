"""Whether levels save data: a network with decaying counts against itself without them."""

import math
from dataclasses import dataclass

from bench_pde.report import formats
from bench_pde.report.budgets import budget
from bench_pde.report.ranking import ranks
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import Line, Table, score_text

TITLE = "Do levels save data?"
NOTE = (
    "A level is one of the nested grids, each with half as many cells a side as the next. With "
    "decaying counts, each level has half the samples of the level below. The control is the same "
    "network with every sample solved on the finest grid, and so with fewer samples for the same "
    "cost. Options that follow from this, such as epochs, differ between the two. Each solve is "
    "charged in proportion to its cells, and evaluating κ is not charged. Bold is best, with ties."
)
# Counts are whole, so costs within this share of each other are equal.
EQUAL_COST = 0.05


@dataclass(frozen=True)
class Pair:
    decaying: Row
    control: Row
    places: list[int]

    @property
    def gain(self) -> int:
        """1 if decaying counts win, -1 if they lose, and 0 for a tie."""
        return self.places[1] - self.places[0]

    def __str__(self) -> str:
        times = f"{self.decaying.mrh1 / self.control.mrh1:#.3g} times that of the control"
        sureness = {0: "within the noise"}.get(self.gain)
        return f"{times} on {self.control.case} ({sureness or 'clear at 95 %'})"


def _spent(row: Row) -> float:
    return row.cost("full_solves_spent") or 0


def _pairs(suite: SuiteRows) -> list[Pair]:
    rows = [row for row in suite.rows if row.is_contender and not row.is_public]
    return [
        Pair(row, control, ranks(suite, [row, control], "mrh1"))
        for row in rows
        if row.decays
        for control in rows
        if (control.case, control.decays) == (row.case, False)
        and control.records[0].hashes.adapter == row.records[0].hashes.adapter
        and math.isclose(_spent(control), _spent(row), rel_tol=EQUAL_COST)
    ]


def _table(suite: SuiteRows, pair: Pair) -> Table:
    lines = [
        Line(
            {"Model": row.label, "Samples": kind, "MRH¹": score_text(row, "mrh1")}
            | {"Data (solves spent)": formats.count(_spent(row))}
            | budget(suite, [row]),
            row.model,
            row.track,
            bold=("MRH¹",) if place == 1 else (),
        )
        for row, kind, place in zip(
            (pair.decaying, pair.control),
            ("decaying counts", "control"),
            pair.places,
            strict=True,
        )
    ]
    return Table(pair.control.case, lines, f"With decaying counts, the error is {pair}.")


def saving_tables(suite: SuiteRows) -> list[Table]:
    return [_table(suite, pair) for pair in _pairs(suite)]


def finding(suite: SuiteRows) -> str:
    if not (pairs := _pairs(suite)):
        return "Not known: on this grid, no network has a control of equal data cost yet."
    gains = {pair.gain for pair in pairs}
    answers = {
        "Yes": gains == {1},
        "On some cases": 1 in gains,
        "No saving shows": -1 not in gains,
    }
    answer = next((text for text, applies in answers.items() if applies), "No")
    found = formats.listed([*map(str, pairs)])
    setting = f"at {suite.protocol.cells} cells and equal data cost"
    return f"{answer}: {setting}, the error with fewer samples on finer levels is {found}."
