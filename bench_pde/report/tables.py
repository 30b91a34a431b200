"""The board's tables as plain text, shared by the Markdown and HTML pages."""

import bisect
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

from bench_pde.data.suites import TRACKS
from bench_pde.models.options import label_order
from bench_pde.report import formats, terms
from bench_pde.report.budgets import budget, budget_cells
from bench_pde.report.cards import model_card, summary
from bench_pde.report.costs import (
    PREDICTION,
    best_timed,
    break_even,
    contest,
    in_solves,
    median_ratio,
)
from bench_pde.report.ranking import Standing, standings
from bench_pde.report.rows import QUOTED, Row, SuiteRows
from bench_pde.results.floors import NEAR_FLOOR
from bench_pde.results.record import QuantityErrors, Statistics
from bench_pde.system.files import one_line

NO_STATISTICS = Statistics(mean_field={}, variance_field={}, quantities={})
AT_FLOOR = "✓"
H1_FLOOR, ACCURATE = "Cases at the H¹ floor", "Cases as accurate as the solver"
COST, RIVAL, SPEEDUP = "Cost (solves)", "Rival (solves)", "Speed-up"
# A scorecard's shade is 0 at the floor, and 1 more beyond each of these multiples of it.
SHADES = (NEAR_FLOOR, 1.5, 3)


@dataclass(frozen=True)
class Line:
    """Text by column. A line about a model can be filtered by its name and track."""

    cells: dict[str, str]
    model: str = ""
    track: str = ""
    shades: dict[str, int] = field(default_factory=dict)
    bold: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    title: str
    lines: list[Line]
    note: str = ""
    costs: tuple[str, ...] = (COST,)
    """The columns whose marks need a footnote."""
    order: tuple[str, ...] = ()
    """The columns, if the lines do not all have them."""

    @property
    def columns(self) -> list[str]:
        """Those in which something is known."""
        every = self.order or dict.fromkeys(name for line in self.lines for name in line.cells)
        blank = (None, "", formats.UNKNOWN)
        return [k for k in every if any(line.cells.get(k) not in blank for line in self.lines)]

    @property
    def footnotes(self) -> str:
        texts = (line.cells.get(name, "") for line in self.lines for name in self.costs)
        cells = [text for line in self.lines for text in line.cells.values()]
        return terms.footnotes([text.rpartition(": ")[2] for text in texts], cells)


def _standing_line(suite: SuiteRows, standing: Standing, worst_case: bool) -> Line:
    rows, worst, unknown = standing.rows, standing.worst, formats.UNKNOWN
    has_floor = bool(suite.floors) and not worst.published
    accurate = sum(map(suite.is_as_accurate_as_solver, rows))
    wins = sum(one.is_won for row in rows if (one := contest(suite, row)))
    is_racing = has_floor and worst.track != "solver" and all(in_solves(suite, r) for r in rows)
    worst_error = formats.error(worst.mrh1)
    where = "" if worst_error.startswith("≤") else f" on {worst.case}"
    cells = {
        "Rank": standing.rank or unknown,
        "Model": worst.label + (" (diverged)" if any(row.diverged for row in rows) else ""),
        H1_FLOOR: f"{standing.at_floor} of {len(rows)}" if has_floor else unknown,
        ACCURATE: f"{accurate} of {len(rows)}" if has_floor else unknown,
        formats.METRIC_NAMES[QUOTED]: (
            formats.error(standing.overall(QUOTED)) if QUOTED in worst.scores else unknown
        ),
        "Mean MRH¹": formats.error(standing.overall("mrh1")),
        "Worst MRH¹": worst_error + where if worst_case and len(rows) > 1 else "",
        COST: str(median_ratio([in_solves(suite, row) for row in rows]) or unknown),
        "Time per sample": unknown if suite.floors else formats.seconds(worst.cost(PREDICTION)),
        "Cases faster than the solver": f"{wins} of {len(rows)}" if is_racing else unknown,
        **budget(suite, rows),
        "What it is": summary(model_card(suite, worst)),
    }
    return Line(cells, worst.model, worst.track)


def ranking(suite: SuiteRows, track: str, *, worst_case: bool = True) -> Table:
    """The models of one track that have every case."""
    complete = (one for one in standings(suite, track) if not one.obstacle)
    lines = [_standing_line(suite, one, worst_case) for one in complete]
    return Table(terms.TRACK_TITLES[track], lines)


def unranked(suite: SuiteRows) -> str:
    every = (one for track in TRACKS for one in standings(suite, track) if one.obstacle)
    every = (one for one in every if not one.rows[0].is_public)
    reasons = "; ".join(f"{one.rows[0].label} ({one.obstacle})" for one in every)
    return reasons and f"Not ranked: {reasons}."


def _scorecard_line(suite: SuiteRows, rows: list[Row]) -> Line:
    cells, shades = {"Model": rows[0].label}, {}
    for row in rows:
        if not (multiple := suite.times_the_floor(row, "h1")):
            cells[row.case] = row.flaw or score_text(row, suite.metrics[0])
            continue
        shades[row.case] = bisect.bisect_left(SHADES, multiple)
        text = f"{multiple:.2f}" if multiple < 1.2 else formats.ratio(multiple)
        cells[row.case] = AT_FLOOR if suite.reaches_floor(row, "h1") else text
    return Line(cells | budget(suite, rows), rows[0].model, rows[0].track, shades)


def scorecard(suite: SuiteRows) -> Table:
    """Models by cases, in the order of their ranks."""
    every = (one.rows for track in TRACKS for one in standings(suite, track))
    lines = [_scorecard_line(suite, rows) for rows in every if not rows[0].published]
    note = (
        f"{AT_FLOOR} reaches the H¹ floor. A number is the error against the reference as a "
        f"multiple of the floor: yellow up to {SHADES[1]}, orange up to {SHADES[2]}, and red above."
    )
    note = note if suite.floors else f"{formats.METRIC_NAMES[suite.metrics[0]]}."
    return Table("Scorecard", lines, note, order=("Model", *suite.cases, *terms.BUDGET))


def cost_cells(suite: SuiteRows, row: Row) -> dict[str, tuple[str, float | None]]:
    """For each column: its text, and the number that it sorts by."""
    cost, race, none = in_solves(suite, row), contest(suite, row), (formats.UNKNOWN, None)
    nominal, spent = row.cost("full_solve_equivalents"), row.cost("full_solves_spent")
    queries = break_even(suite, row)
    also_spent = "" if nominal == spent else f" ({formats.count(spent)} spent)"

    # A cost on a GPU is shown, and takes no place in an order.
    def key(value: float | None) -> float | None:
        return None if cost and cost.is_on_gpu else value

    return {
        "As accurate as the solver": (AT_FLOOR, 0)
        if suite.is_as_accurate_as_solver(row)
        else ("", None),
        COST: (str(cost), key(cost.value)) if cost else none,
        RIVAL: (f"{race.rival_solves} ({race.rival})", key(race.rival_solves.value))
        if race
        else none,
        SPEEDUP: (str(race), key(race.speedup.value)) if race else none,
        "Break-even (predictions)": (formats.queries(queries), queries),
        "Data (solves)": (formats.count(nominal) + also_spent, nominal),
        **budget_cells(suite, [row]),
    }


@dataclass(frozen=True)
class Board:
    suites: list[SuiteRows]
    is_public: bool = False

    @cached_property
    def machines(self) -> dict[str, str]:
        """A short key for each hardware description: measured ones first, then by their rows."""
        rows = Counter(row.hardware for suite in self.suites for row in suite.rows if row.hardware)
        ordered = sorted(rows, key=lambda hw: (hw.startswith("self-reported"), -rows[hw], hw))
        return {text: f"HW{index}" for index, text in enumerate(ordered, 1)}


def on_its_machine(row: Row) -> dict[str, str]:
    """A cost in solves is the first of these over the second."""
    timed = replace(row, records=best_timed(row))
    return {
        "Time per sample": formats.seconds(timed.cost(PREDICTION)),
        "One solve beside it": formats.seconds(timed.cost("solve_seconds")),
        "Memory": formats.megabytes(row.cost("peak_memory_bytes")),
        "GPU memory": formats.megabytes(row.cost("peak_device_bytes")),
    }


def below_obstacle(row: Row) -> dict[str, str]:
    depth = row.below_obstacle
    return {} if depth is None else {terms.BELOW: formats.error(depth) if depth else "never"}


def ensemble_errors(row: Row) -> dict[str, str]:
    """Those of its first seed."""
    stated = (row.records[0].statistics if row.records else None) or NO_STATISTICS
    fields = {"mean": stated.mean_field, "variance": stated.variance_field}
    return {
        f"Error of the {name} field": formats.error(one["h1"]) if "h1" in one else "unknown"
        for name, one in fields.items()
    } | {f"Bias of {name}": relative_bias(one) for name, one in stated.quantities.items()}


def relative_bias(quantity: QuantityErrors) -> str:
    if not quantity.mean:
        return formats.UNKNOWN
    return f"{100 * quantity.bias / abs(quantity.mean):+.2g}\N{NO-BREAK SPACE}%"


def model_order(row: Row) -> tuple[object, ...]:
    return TRACKS.index(row.track), row.published, row.shortened, label_order(row.model)


def error_order(row: Row) -> tuple[int, float, str]:
    return TRACKS.index(row.track), math.inf if row.flaw else row.mrh1, row.label


def remark(row: Row) -> str:
    """The records' notes and errors."""
    texts = [text for record in row.records for text in (record.note, record.error) if text]
    texts += [f"It is cut down to {row.cut_down}."] if row.cut_down else []
    texts += [repeated_seeds(row.repeats)] if row.repeats else []
    texts += [
        f"Its predictions were timed on {record.retimed.hardware}."
        for record in row.timed
        if record.retimed and record.retimed.hardware != record.environment.hardware
    ]
    return one_line(" ".join(dict.fromkeys(texts)))


def repeated_seeds(repeats: int) -> str:
    return (
        f"Warning: {formats.counted(repeats, 'seed')} gave the very scores of another, so one and "
        "the same model, and equal seeds count as one. Training may never have improved on fixed "
        "first weights. Otherwise, seed generators with self.task.seed alone, or set stochastic = "
        "False."
    )


def score_text(row: Row, metric: str) -> str:
    if metric not in row.scores:
        return row.flaw or formats.UNKNOWN
    mark = row.flaw or ("diverged" if row.diverged else "")
    return formats.score(row.scores[metric]) + (f" ({mark})" if mark else "")


def describe(suite: SuiteRows) -> str:
    protocol, samples = suite.protocol, suite.protocol.samples
    finer = protocol.reference_cells
    return (
        f"{formats.counted(len(protocol.cases), 'case')} on a grid of {protocol.cells} cells a "
        f"side, {f'against a reference of {finer}' if finer else 'with no reference'}. "
        f"Up to {samples.train:,} training samples, and {samples.test:,} test samples."
        + ("" if protocol.solver else f" {terms.IMPORTED}")
        + (" This is a user's own suite, not the built-in one." if suite.is_namesake else "")
    )
