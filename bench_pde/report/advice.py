"""What a suite shows: a few sentences, and for each case which model to use."""

from collections.abc import Iterable

import pandas as pd

from bench_pde.report import formats
from bench_pde.report.costs import in_solves, speedup
from bench_pde.report.ranking import case_winners
from bench_pde.report.rows import Row, SuiteRows

ADVICE_TITLE = "Which model to use"
ADVICE_NOTE = (
    "Each model has its MRH¹, and the cheapest its cost in solves. Costs that differ by under a "
    "third may swap between runs."
)
FITTED_TRACKS = ("learned", "hybrid")


def _measured(rows: Iterable[Row], *tracks: str) -> list[Row]:
    found = (row for row in rows if row.is_contender and not row.self_reported)
    return [row for row in found if row.track in tracks or not tracks]


def _most_accurate(rows: list[Row], *, tied: bool = False) -> str:
    if not (row := min(rows, key=lambda row: row.mrh1, default=None)):
        return formats.UNKNOWN
    return f"{row.model}{' (tied)' * tied}: {formats.error(row.mrh1)}"


def _line(suite: SuiteRows, case: str, winners: set[Row]) -> dict[str, str]:
    rows = suite.rows_of(case)
    enough = filter(suite.reaches_floor, _measured(rows))
    costs = [(cost, row.model) for row in enough if (cost := in_solves(suite, row))]
    cost, model = min(costs, default=(None, ""))
    line = {
        "Case": case,
        "Floor": formats.error(suite.floors[case]["mrh1_ref"]),
        "Cheapest at the floor": f"{model}: {formats.ratio(cost)}" if cost else formats.UNKNOWN,
    }
    for track in FITTED_TRACKS:
        rivals = _measured(rows, track)
        line[f"Best {track}"] = _most_accurate(rivals, tied=len(winners.intersection(rivals)) > 1)
    return line | {"Best published": _most_accurate([row for row in rows if row.published])}


def advice(suite: SuiteRows) -> pd.DataFrame:
    """One line for each measured case, without the columns that would be empty."""
    winners = case_winners(suite, "mrh1")
    frame = pd.DataFrame([_line(suite, c, winners) for c in suite.cases if c in suite.floors])
    return frame.loc[:, (frame != formats.UNKNOWN).any()]


def _of_track(suite: SuiteRows, track: str) -> str | None:
    if not (rows := _measured(suite.rows, track)):
        return None
    cases = {row.case for row in rows}
    at_floor = {row.case for row in rows if suite.reaches_floor(row)}
    text = (
        f"{track.capitalize()} models have rows on {formats.counted(len(cases), 'case')}, and "
        f"reach the floor on {len(at_floor)}."
    )
    published = [row for row in suite.rows if row.published and row.case in cases]
    best = {row.case: row.mrh1 for row in sorted(published, key=lambda row: row.mrh1, reverse=True)}
    ahead = {row.case for row in rows if row.mrh1 < best.get(row.case, 0)}
    return f"{text} They beat the best published MRH¹ on {len(ahead)}." if best else text


def _against_the_solver(suite: SuiteRows) -> str | None:
    gains = {row: gain for row in _measured(suite.rows) if (gain := speedup(suite, row))}
    if not gains:
        return None
    best = max(gains, key=gains.__getitem__)
    faster = {row.case for row, gain in gains.items() if gain > 1}
    start = (
        f"At the floor, a fitted model is faster than an equally accurate solver on "
        f"{formats.counted(len(faster), 'case')}."
        if faster
        else "No fitted model at the floor is faster than an equally accurate solver."
    )
    return (
        f"{start} The best speed-up is {formats.ratio(gains[best])}, by {best.model} on "
        f"{best.case}."
    )


def findings(suite: SuiteRows) -> list[str]:
    found = [*(_of_track(suite, track) for track in FITTED_TRACKS), _against_the_solver(suite)]
    return [text for text in found if text]
