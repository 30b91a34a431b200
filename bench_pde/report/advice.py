"""What a suite shows: its answer in a sentence, and for each case which model to use."""

from collections import defaultdict
from collections.abc import Iterable

from bench_pde.report import data_saving, formats, prices
from bench_pde.report.costs import Contest, contest, cpu_solves, median_ratio
from bench_pde.report.ranking import case_winners, standings
from bench_pde.report.rows import SMALLEST_ERROR, Row, SuiteRows
from bench_pde.report.tables import Line, Table

FITTED_TRACKS = ("learned", "hybrid")
FASTEST, FASTEST_LEARNED = "Fastest at the floor (solves)", "Fastest learned one (solves)"


def _measured(rows: Iterable[Row], *tracks: str) -> list[Row]:
    found = (row for row in rows if row.is_contender and not row.self_reported)
    return [row for row in found if row.track in tracks or not tracks]


def _most_accurate(rows: list[Row], *, tied: bool = False) -> str:
    if not (row := min(rows, key=lambda row: row.mrh1, default=None)):
        return formats.UNKNOWN
    return f"{row.model}{' (tied)' if tied else ''}: {formats.error(row.mrh1)}"


def _fastest(suite: SuiteRows, rows: list[Row]) -> str:
    costs = {
        row: cost for row in rows if suite.reaches_floor(row) and (cost := cpu_solves(suite, row))
    }
    if not costs:
        return "none" if rows else formats.UNKNOWN
    row = min(costs, key=lambda row: costs[row].value)
    kind = " (solver, stopped early)" if row.mrh1 > 2 * SMALLEST_ERROR else " (solver)"
    is_ours = row.track == "solver" and row.model.startswith("multigrid")
    return f"{row.model}{kind * is_ours}: {costs[row]}"


def _line(suite: SuiteRows, case: str, tracks: Iterable[str]) -> Line:
    rows, winners = suite.rows_of(case), case_winners(suite, "mrh1")
    cells = {
        "Case": case,
        FASTEST: _fastest(suite, _measured(rows)),
        FASTEST_LEARNED: _fastest(suite, _measured(rows, "learned")),
    }
    for track in tracks:
        rivals = _measured(rows, track)
        is_tied = len(winners.intersection(rivals)) > 1
        cells[f"Most accurate {track} (MRH¹)"] = _most_accurate(rivals, tied=is_tied)
    return Line(cells | {"Best published (MRH¹)": _most_accurate([r for r in rows if r.published])})


def advice(suite: SuiteRows, tracks: Iterable[str] = FITTED_TRACKS) -> Table:
    """One line for each measured case."""
    note = (
        "Any model at the floor is as accurate as this grid allows, so use the fastest. Where the "
        "solver cannot be used, take the fastest learned model that reaches the floor."
    )
    lines = [_line(suite, case, tracks) for case in suite.cases if case in suite.floors]
    return Table("Which model to use", lines, note, (FASTEST, FASTEST_LEARNED))


def _contests(suite: SuiteRows) -> dict[str, dict[str, Contest]]:
    """For each model that reaches a floor: how it fares against the solver, by case."""
    found: dict[str, dict[str, Contest]] = defaultdict(dict)
    for row in _measured(suite.rows):
        if (one := contest(suite, row)) and not one.speedup.is_on_gpu:
            found[row.model][row.case] = one
    return found


def _leader(suite: SuiteRows) -> str | None:
    for track in FITTED_TRACKS:
        if first := [one for one in standings(suite, track) if one.rank.rstrip("=") == "1"]:
            rows, names = first[0].rows, formats.listed([one.rows[0].label for one in first])
            text = (
                f"{names} {'tie for first' if len(first) > 1 else 'is first'} in the {track} track"
            )
            if suite.floors:
                cases = formats.counted(len(rows), "case")
                text += f", at the floor on {first[0].at_floor} of {cases}"
            cost = median_ratio([cpu_solves(suite, row) for row in rows])
            return f"{text}, for {cost.digits} solves" if cost and len(first) == 1 else text
    return None


def _leader_and_speed(suite: SuiteRows) -> str:
    contests = _contests(suite)
    faster = [model for model, cases in contests.items() if any(c.is_won for c in cases.values())]
    won = {case for cases in contests.values() for case, one in cases.items() if one.is_won}
    speed = contests and "no model is faster than the solver at the floor"
    if faster:
        verb, cases = "is" if len(faster) == 1 else "are", formats.counted(len(won), "case")
        speed = f"only {formats.listed(faster)} {verb} ever faster than the solver, on {cases}"
    parts = [str(part) for part in (_leader(suite), speed) if part]
    return f"{'; '.join(parts)}." if parts else ""


def headline(suite: SuiteRows) -> str:
    """The suite's question, and one sentence from its records that answers it."""
    answer = prices.finding(prices.markets(suite))
    if not answer and suite.question == data_saving.TITLE:
        answer = data_saving.finding(suite)
    answer = answer or _leader_and_speed(suite)
    return answer and f"{suite.question or 'Finding:'} {answer}"
