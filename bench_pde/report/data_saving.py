"""Whether levels save data: networks with decaying counts against others, at equal data cost."""

import math

from bench_pde.report import formats
from bench_pde.report.ranking import log_error_draws, ranks
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import Line, Table, cost_cells, on_its_machine, score_text

TITLE = "Do levels save data?"
NOTE = (
    "Each table compares networks whose training data costs the same. With decaying counts, each "
    "level has half the samples of the level below. Bold is best, with ties. Only variants of "
    "one network show what the counts alone do, and one seed leaves out how much trainings vary."
)
# Counts are whole, so costs within this share of each other are equal.
EQUAL_COST = 0.05
COSTS = ("At the floor", "Data (solves)")
KINDS = {True: "decaying counts", False: "every sample on all levels"}


def _decays(row: Row) -> bool:
    return row.records[0].options.get("decay") is True


def _cost(row: Row) -> float:
    return row.cost("full_solve_equivalents") or 0


def _contests(suite: SuiteRows, case: str) -> list[list[Row]]:
    """Of the models that train in epochs. Dear data comes first, and so do accurate rows."""
    rows = [r for r in suite.rows_of(case) if r.is_contender and "epochs" in r.records[0].options]
    groups: list[list[Row]] = []
    for row in sorted(rows, key=_cost, reverse=True):
        if not (groups and math.isclose(_cost(row), _cost(groups[-1][0]), rel_tol=EQUAL_COST)):
            groups.append([])
        groups[-1].append(row)
    mixed = (group for group in groups if len({*map(_decays, group)}) == len(KINDS))
    return [sorted(group, key=lambda row: row.mrh1) for group in mixed]


def _table(suite: SuiteRows, rows: list[Row]) -> Table:
    places = dict(zip(rows, ranks([log_error_draws(row, "mrh1") for row in rows]), strict=True))
    best, other = rows[0], next(row for row in rows if _decays(row) != _decays(rows[0]))
    kind, other_kind = (KINDS[_decays(row)] for row in (best, other))
    verdict = (
        f"{best.model} wins, with {kind}. The MRH¹ of {other.model}, the best with {other_kind}, "
        f"is {formats.ratio(other.mrh1 / best.mrh1)} times as high."
        if places[other] > 1
        else f"{best.model}, with {kind}, ties with {other.model}, with {other_kind}."
    )
    lines = [
        Line(
            {
                "Model": row.label,
                "Samples": KINDS[_decays(row)],
                "MRH¹": score_text(row, "mrh1"),
                **{k: text for k, (text, _) in cost_cells(suite, row).items() if k in COSTS},
                "Training time": on_its_machine(row)["Training time"],
            },
            row.model,
            row.track,
            bold=(("MRH¹",) if places[row] == 1 else ()),
        )
        for row in rows
    ]
    title = f"{best.case}, from data of {formats.count(max(map(_cost, rows)))} solves"
    return Table(title, lines, verdict)


def saving_tables(suite: SuiteRows) -> list[Table]:
    return [_table(suite, rows) for case in suite.cases for rows in _contests(suite, case)]


def finding(suite: SuiteRows) -> str:
    """How often a network with decaying counts beats itself without them. A tie is no win."""
    wins = []
    for rows in (rows for case in suite.cases for rows in _contests(suite, case)):
        for network in {row.records[0].hashes.adapter for row in rows}:
            same = [row for row in rows if row.records[0].hashes.adapter == network]
            places = zip(same, ranks([log_error_draws(row, "mrh1") for row in same]), strict=True)
            if len({*map(_decays, same)}) == len(KINDS):
                wins.append(all(_decays(row) for row, place in places if place == 1))
    text = f"decaying counts win {sum(wins)} of {formats.counted(len(wins), 'comparison')}"
    return f"Against the same network at equal data cost, {text}." if wins else ""
