"""The table that opens a suite: for one case of each problem, which model to use."""

import pandas as pd

from bench_pde.report import formats
from bench_pde.report.ranking import case_winners, is_contender
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import Board
from bench_pde.report.tradeoff import TIME, Picture, plan_pictures

NEAR_FLOOR = 1.05
ADVICE_TITLE = "Which model to use"
ADVICE_NOTE = (
    "Each cell gives MRH¹ and the time per sample. A model reaches the floor if its MRH¹ against "
    "the reference is within 5 % of it. The fastest is among those timed on the line's hardware. "
    "Times that differ by under a third may swap between runs."
)


def _cell(picture: Picture, row: Row | None, *, tied: bool = False) -> str:
    if row is None:
        return formats.UNKNOWN
    figures = [formats.error(row.scores["mrh1"].mean)]
    if not row.published:
        elsewhere = f" on {picture.board.machine(row)}" * (row.hardware != picture.hardware)
        figures.append(formats.seconds(row.cost(TIME)) + " †" * row.cores_shared + elsewhere)
    return f"{row.model}{' (tied)' * tied}: {', '.join(figures)}"


def _most_accurate(rows: list[Row]) -> Row | None:
    return min(rows, key=lambda row: row.scores["mrh1"].mean, default=None)


def _line(picture: Picture, winners: set[Row]) -> dict[str, str]:
    suite, case = picture.suite, picture.case
    rows = [row for row in suite.rows if row.case == case]
    measured = [row for row in filter(is_contender, rows) if not row.self_reported]
    timed = [row for row in measured if row.hardware == picture.hardware]
    floor = suite.floors[case]["mrh1_ref"]
    enough = [row for row in timed if row.scores["mrh1_ref"].mean <= NEAR_FLOOR * floor]
    line = {
        "Case": case,
        "Floor": formats.error(floor),
        "Fastest to reach the floor": _cell(
            picture, min(enough, key=lambda row: row.cost(TIME) or 0, default=None)
        ),
    }
    for track in ("learned", "hybrid"):
        rivals = [row for row in measured if row.track == track]
        tied = len(winners.intersection(rivals)) > 1
        line[f"Most accurate {track}"] = _cell(picture, _most_accurate(rivals), tied=tied)
    line["Best published"] = _cell(picture, _most_accurate([row for row in rows if row.published]))
    return line | {"Hardware": picture.board.machines[picture.hardware]}


def advice(board: Board, suite: SuiteRows) -> pd.DataFrame:
    """One line for each problem's fullest picture, without the columns that would be empty."""
    winners = case_winners(suite, "mrh1")
    fullest: dict[str, Picture] = {}
    for picture in sorted(plan_pictures(board), key=lambda p: -p.points):
        if picture.suite is suite:
            fullest.setdefault(picture.problem, picture)
    ordered = sorted(fullest.values(), key=lambda p: suite.cases.index(p.case))
    frame = pd.DataFrame([_line(picture, winners) for picture in ordered])
    return frame.loc[:, (frame != formats.UNKNOWN).any()]
