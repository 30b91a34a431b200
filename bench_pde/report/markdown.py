"""The board as Markdown, for a code host: a front page, and a page for each suite."""

import html
import re
from collections.abc import Mapping, Sequence
from urllib.parse import quote

import pandas as pd

from bench_pde.files import path_name
from bench_pde.report import formats
from bench_pde.report.advice import ADVICE_NOTE, ADVICE_TITLE, advice, findings
from bench_pde.report.formats import METRIC_NAMES, markdown_text
from bench_pde.report.ranking import case_winners
from bench_pde.report.rows import HEADLINE_SUITES, SuiteRows
from bench_pde.report.tables import (
    LEGEND,
    Board,
    Ranking,
    describe,
    error_order,
    model_order,
    remark,
    score_text,
)
from bench_pde.report.tradeoff import Picture, leading_picture
from bench_pde.report.transfer_tables import TRANSFER_NOTE, TRANSFER_TITLE, transfer_tables
from bench_pde.results.record import METRICS

# The front page shows at most so many lines of each track.
FRONT_LINES = {"learned": 15, "hybrid": 5, "solver": 1}
CASES_PER_TABLE = 4


def _cell(text: str) -> str:
    """In a narrow column, a number would break at a plain minus sign."""
    return re.sub(r"(?<![\w.-])(\d(?:\.\d+)?e)-", r"\1&#8209;", markdown_text(text))


def _table(frame: pd.DataFrame, *, escaped: bool = False) -> str:
    cells = frame.astype(object).fillna(formats.UNKNOWN)
    cells = (cells if escaped else cells.map(_cell)).rename(columns=markdown_text)
    return cells.to_markdown(index=False, disable_numparse=True)


def _bullets(lines: Sequence[str]) -> str:
    return "\n".join(f"- {markdown_text(line)}" for line in lines)


def _page(blocks: Sequence[str]) -> str:
    return "\n\n".join(filter(None, blocks)) + "\n"


def _image(picture: Picture | None) -> str:
    if not picture:
        return ""
    title = html.escape(f"Error against cost on {picture.title}")
    return f'<img src="{quote(picture.path)}" width="520" alt="{title}">'


def page_name(suite: SuiteRows) -> str:
    return f"suite-{path_name(suite.name)}.md"


def _link(suite: SuiteRows, text: str) -> str:
    return f"[{markdown_text(text)}]({quote(page_name(suite))})"


def _overview(suite: SuiteRows, pictures: Sequence[Picture]) -> list[str]:
    ranking = Ranking.of(suite)
    lines = ranking.lines
    if len(lines):
        lines = lines[lines.groupby("Track").cumcount() < lines["Track"].map(FRONT_LINES)]
    others = len(ranking.lines) - len(lines)
    more = f"{formats.counted(others, 'more model')}, every case" if others else "Every case"
    return [
        f"## Suite {markdown_text(suite.name)}",
        describe(suite),
        _table(lines) if len(lines) else "No model has every case, so none is ranked.",
        markdown_text(f"Not ranked: {', '.join(ranking.incomplete)}.") * bool(ranking.incomplete),
        _bullets(findings(suite)),
        _image(leading_picture(pictures)),
        _link(suite, f"{more} and all figures"),
    ]


def render_front_page(board: Board, pictures: Mapping[str, Sequence[Picture]]) -> str:
    """`pictures` has those of each suite, by its name."""
    shown, others = board.suites[: len(HEADLINE_SUITES)], board.suites[len(HEADLINE_SUITES) :]
    links = ", ".join(_link(suite, suite.name) for suite in others)
    return _page(
        [
            "# bench_pde leaderboard",
            "Errors are relative, and costs are in solves: see "
            "[how to read the board](#how-to-read-the-board). [index.html](index.html) has the "
            "same rows to sort, filter and download.",
            *(block for suite in shown for block in _overview(suite, pictures[suite.name])),
            *(["## Other suites", links] if others else []),
            "## How to read the board",
            _bullets(LEGEND),
        ]
    )


def _errors(suite: SuiteRows, metric: str) -> list[str]:
    """One of the paper's tables, cut into parts that fit a page."""
    blocks, winners = [f"### {METRIC_NAMES[metric]}"], case_winners(suite, metric)
    for start in range(0, len(suite.cases), CASES_PER_TABLE):
        cases = suite.cases[start : start + CASES_PER_TABLE]
        lines: dict[tuple[str, str, bool], dict[str, str]] = {}
        for row in sorted((row for row in suite.rows if row.case in cases), key=model_order):
            key = (row.label, row.track, row.flaw == "other version")
            line = lines.setdefault(key, {"Model": markdown_text(row.label), "Track": row.track})
            text = score_text(row, metric) + (f" ({row.seeds})" if metric in row.scores else "")
            line[row.case] = f"**{text}**" if row in winners else text
        floors = {c: suite.floors[c][metric] for c in cases if metric in suite.floors.get(c, {})}
        floor = {"Model": "*floor*", "Track": ""} | {c: formats.error(v) for c, v in floors.items()}
        frame = pd.DataFrame([*lines.values(), *[floor] * bool(floors)])
        if lines:
            blocks.append(_table(frame.reindex(columns=["Model", "Track", *cases]), escaped=True))
    return blocks


def _case(board: Board, suite: SuiteRows, case: str, pictures: Sequence[Picture]) -> list[str]:
    rows = sorted((row for row in suite.rows_of(case) if not row.published), key=error_order)
    if not rows:
        return []
    costs = [
        {"Model": row.label, "MRH¹": score_text(row, "mrh1")}
        | {name: text for name, (text, _) in board.costs(suite, row).items()}
        for row in rows
    ]
    seconds = [{"Model": row.label} | board.on_its_machine(row) for row in rows]
    return [
        f"### {markdown_text(case)}",
        _image(next((picture for picture in pictures if picture.case == case), None)),
        _table(pd.DataFrame(costs)),
        _bullets([f"On {row.label}: {remark(row)}" for row in rows if remark(row)]),
        "<details><summary>Seconds, memory and hardware</summary>",
        _table(pd.DataFrame(seconds)),
        "</details>",
    ]


def render_suite_page(board: Board, suite: SuiteRows, pictures: Sequence[Picture]) -> str:
    ranking = Ranking.of(suite)
    reasons = "; ".join(f"{label} ({reason})" for label, reason in ranking.incomplete.items())
    blocks = [
        f"# Suite {markdown_text(suite.name)}",
        f"{describe(suite)} [The front page](README.md#how-to-read-the-board) explains the terms.",
        "## Ranking",
        _table(ranking.lines) if len(ranking.lines) else "",
        f"Not ranked: {markdown_text(reasons)}." if reasons else "",
        _bullets(findings(suite)),
    ]
    if len(choices := advice(suite)):
        blocks += [f"## {ADVICE_TITLE}", ADVICE_NOTE, _table(choices)]
    if transfers := transfer_tables(suite):
        blocks += [f"## {TRANSFER_TITLE}", TRANSFER_NOTE]
        for title, frame in transfers.items():
            blocks += [f"### {markdown_text(title)}", _table(frame)]
    used = {row.hardware for row in suite.rows}
    blocks += [
        "## Errors",
        "Mean ± standard deviation (number of seeds). Bold is best in its track, with ties.",
        *(block for metric in METRICS for block in _errors(suite, metric)),
        "## Costs",
        *(block for case in suite.cases for block in _case(board, suite, case, pictures)),
        "## Hardware",
        "Seconds compare only within one key.",
        _bullets([f"{key} is {text}." for text, key in board.machines.items() if text in used]),
    ]
    return _page(blocks)
