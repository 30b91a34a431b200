"""The ranking of a suite as a table, and the models that could not be ranked."""

from bench_pde.data.suites import TRACKS
from bench_pde.report import formats, terms
from bench_pde.report.budgets import budget
from bench_pde.report.cards import what_it_is
from bench_pde.report.costs import PREDICTION, contest, in_solves, median_ratio
from bench_pde.report.ranking import Standing, standings
from bench_pde.report.rows import QUOTED, MeasuredRow
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Fact, Line, Table

COST, ACCURATE = "Cost (solves)", "Cases as accurate as the solver (H¹ and L²)"
FASTER, BREAK_EVEN = "Cases both as accurate and faster", "Break-even (predictions)"


def standing_line(suite: SuiteRows, standing: Standing) -> Line:
    """Return a model's line in the ranking, with the facts that the interactive page can open."""
    rows, first = standing.rows, standing.rows[0]
    marks = ", ".join(sorted({row.training_mark for row in rows} - {""}))
    cells = {
        "Rank": standing.rank.replace("=", " (tie)") or formats.UNKNOWN,
        "Model": f"{standing.label} ({marks})" if marks else standing.label,
    }
    if suite.floors:
        costs = [in_solves(suite, row) for row in rows]
        wins = sum(race.is_won for row in rows if (race := contest(suite, row)))
        is_racing = first.track != "solver" and all(costs)
        cells |= {
            "Cases at the H¹ floor": f"{standing.at_floor} of {len(rows)}",
            "Mean MRH¹": formats.error(standing.overall("mrh1")),
            ACCURATE: f"{sum(map(suite.is_as_accurate_as_solver, rows))} of {len(rows)}",
            COST: str(median_ratio(costs) or formats.UNKNOWN),
            FASTER: f"{wins} of {len(rows)}" if is_racing else formats.UNKNOWN,
        }
    else:
        cells["Mean MRH¹"] = formats.error(standing.overall("mrh1"))
        if QUOTED in first.scores:
            cells[formats.METRIC_NAMES[QUOTED]] = formats.error(standing.overall(QUOTED))
        cells["Time per sample"] = formats.seconds(first.cost(PREDICTION))
    about = {"What it is": what_it_is(suite, first)} | budget(rows)
    facts = [Fact(name, text) for name, text in about.items() if text not in ("", formats.UNKNOWN)]
    return Line(cells, standing.label, terms.TRACK_TITLES[first.track], facts=facts)


def ranking(suite: SuiteRows, most: int | None = None) -> Table:
    """Return the table of the models that were run on every case, with `most` of each track.

    If some models must be left out, the public rows are left out first.
    """
    lines = []
    for track in TRACKS:
        complete = [
            standing
            for standing in standings(suite, track)
            if not (standing.rows[0].published or standing.why_unranked)
        ]
        shown = sorted(complete, key=lambda standing: standing.rows[0].is_public)[:most]
        lines += [standing_line(suite, standing) for standing in complete if standing in shown]
    return Table("", lines)


def unranked(suite: SuiteRows) -> str:
    """Return a sentence that lists the measured models without a rank and why, or "" for none."""
    reasons = [
        f"{standing.label} ({standing.why_unranked})"
        for track in TRACKS
        for standing in standings(suite, track)
        if standing.why_unranked and isinstance(standing.rows[0], MeasuredRow)
    ]
    return f"Not ranked: {formats.listed(reasons, 12)}." if reasons else ""
