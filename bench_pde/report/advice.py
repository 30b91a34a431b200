"""What a suite shows: its answer in a sentence, and for each case which model to use."""

from collections import defaultdict
from collections.abc import Iterable

from bench_pde.report import data_saving, formats, posteriors, prices
from bench_pde.report.costs import Contest, contest, cpu_solves, median_ratio
from bench_pde.report.ranking import Standing, case_winners, standings
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import Line, Table
from bench_pde.results.floors import SMALLEST_ERROR

FITTED_TRACKS = ("learned", "hybrid")
FASTEST, FASTEST_LEARNED = "Fastest that is as accurate (solves)", "Fastest learned one (solves)"


def _measured(rows: Iterable[Row], *tracks: str) -> list[Row]:
    found = (row for row in rows if row.is_contender and not row.self_reported)
    return [row for row in found if row.track in tracks or not tracks]


def _most_accurate(rows: list[Row], *, tied: bool = False) -> str:
    if not (row := min(rows, key=lambda row: row.mrh1, default=None)):
        return formats.UNKNOWN
    name = row.model if row.published else row.label
    return f"{name}{' (no clear lead)' if tied else ''}: {formats.error(row.mrh1)}"


def _fastest(suite: SuiteRows, rows: list[Row]) -> str:
    costs = {
        row: cost
        for row in rows
        if suite.is_as_accurate_as_solver(row) and (cost := cpu_solves(suite, row))
    }
    if not costs:
        return "none" if rows else formats.UNKNOWN
    row = min(costs, key=lambda row: costs[row].value)
    kind = " (solver, stopped early)" if row.mrh1 > 2 * SMALLEST_ERROR else " (solver)"
    is_ours = row.track == "solver" and row.model.startswith("multigrid")
    return f"{row.label}{kind if is_ours else ''}: {costs[row]}"


def _line(suite: SuiteRows, case: str) -> Line:
    rows, winners = suite.rows_of(case), case_winners(suite, "mrh1")
    cells = {
        "Case": case,
        FASTEST: _fastest(suite, _measured(rows)),
        FASTEST_LEARNED: _fastest(suite, _measured(rows, "learned")),
    }
    for track in FITTED_TRACKS:
        rivals = _measured(rows, track)
        is_tied = len(rivals) > 1 and len(winners.intersection(rivals)) != 1
        cells[f"Most accurate {track} (MRH¹)"] = _most_accurate(rivals, tied=is_tied)
    return Line(cells | {"Best published (MRH¹)": _most_accurate([r for r in rows if r.published])})


def advice(suite: SuiteRows) -> Table:
    """One line for each measured case."""
    note = "These are the fastest methods that are as accurate as the solver, in both H¹ and L²."
    lines = [_line(suite, case) for case in suite.cases if case in suite.floors]
    return Table("Which model to use", lines, note, (FASTEST, FASTEST_LEARNED))


def _contests(suite: SuiteRows) -> dict[str, dict[str, Contest]]:
    """For each model that reaches a floor: how it fares against the solver, by case."""
    found: dict[str, dict[str, Contest]] = defaultdict(dict)
    for row in _measured(suite.rows):
        if (one := contest(suite, row)) and not one.speedup.is_on_gpu:
            found[row.model][row.case] = one
    return found


def _ranked(suite: SuiteRows, track: str) -> list[Standing]:
    return [one for one in standings(suite, track) if one.rank]


def _first(ranked: list[Standing]) -> list[Standing]:
    return [one for one in ranked if one.rank.rstrip("=") == "1"] or ranked[:1]


def _who_leads(ranked: list[Standing]) -> str:
    first = _first(ranked)
    names = formats.listed([one.rows[0].label for one in first])
    verb = {"1": "is first", "1=": "tie for first"}.get(first[0].rank, "has the best figures")
    return f"{names} {verb} in the {first[0].rows[0].track} track"


def _merits(suite: SuiteRows, first: list[Standing]) -> str:
    cost = len(first) == 1 and median_ratio([cpu_solves(suite, row) for row in first[0].rows])
    price = f", and a prediction costs {cost.digits} solves" if cost else ""
    return f"{_most_at_the_floor(first)}{price}" if suite.floors else ""


def _sureness(first: Standing, second: Standing) -> str:
    seeds = [row.seeds for row in (*first.rows, *second.rows) if row.is_stochastic]
    noise = "seeds and test samples" if seeds else "test samples"
    lead = f"Its lead over {second.rows[0].label} is beyond"
    gap = lead if first.rank == "1" else "No lead among them is beyond"
    return f"{gap} the noise of {noise} at 95 %"


def _most_at_the_floor(rivals: list[Standing]) -> str:
    most, cases = max(one.at_floor for one in rivals), formats.counted(len(rivals[0].rows), "case")
    names = [one.rows[0].label for one in rivals if one.at_floor == most]
    verb = "reaches" if len(names) == 1 else "reach"
    return f"{formats.listed(names)} {verb} the H¹ floor on {most} of {cases}"


def _speed(suite: SuiteRows) -> str:
    """Only of what was timed."""
    contests = _contests(suite)
    faster = [model for model, cases in contests.items() if any(c.is_won for c in cases.values())]
    won = {case for cases in contests.values() for case, one in cases.items() if one.is_won}
    at_floor = filter(suite.is_as_accurate_as_solver, _measured(suite.rows, *FITTED_TRACKS))
    among = "" if all(cpu_solves(suite, row) for row in at_floor) else "of those timed on a CPU, "
    if faster:
        verb, cases = "is" if len(faster) == 1 else "are", formats.counted(len(won), "case")
        return (
            f"{among}only {formats.listed(faster)} {verb} ever faster than the solver, on {cases}"
        )
    return f"{among}no model is faster than the solver at equal accuracy" if contests else ""


def _who_reaches_the_floor(suite: SuiteRows) -> str:
    every = [one for track in FITTED_TRACKS for one in _ranked(suite, track)]
    if not (most := max((one.at_floor for one in every), default=0)):
        return "No model reaches the H¹ floor." if every else ""
    is_yes = suite.question.startswith("Does") and most == len(every[0].rows)
    return f"{'Yes: ' if is_yes else ''}{_most_at_the_floor(every)}."


def _who_beats_the_solver(suite: SuiteRows) -> str:
    if not (fitted := _measured(suite.rows, *FITTED_TRACKS)):
        return ""
    if not any(map(suite.is_as_accurate_as_solver, fitted)):
        return "No: no model is as accurate as the solver."
    is_won = any(one.is_won for cases in _contests(suite).values() for one in cases.values())
    return f"{'Yes' if is_won else 'No'}: {_speed(suite)}." if _contests(suite) else "Not timed."


def _who_is_best(suite: SuiteRows) -> list[str]:
    if not (tracks := [ranked for track in FITTED_TRACKS if (ranked := _ranked(suite, track))]):
        return [_speed(suite)]
    ranked, *others = tracks
    return [
        ", and ".join(filter(None, [_who_leads(ranked), _speed(suite)])),
        _merits(suite, _first(ranked)),
        _sureness(*ranked[:2]) if len(ranked) > 1 else "",
        *(f"With the equation as well as data, {_who_leads(other)}" for other in others),
    ]


def headline(suite: SuiteRows) -> str:
    """What the records answer to the suite's question."""
    if suite.question.startswith(data_saving.TITLE.rstrip("?")):
        return data_saving.finding(suite)
    if "at the floor beat" in suite.question:
        return _who_beats_the_solver(suite)
    if "the floor" in suite.question:
        return _who_reaches_the_floor(suite)
    if "pay" in suite.question:
        return posteriors.finding(suite) or prices.finding(prices.markets(suite))
    return " ".join(f"{sentence}." for sentence in _who_is_best(suite) if sentence)
