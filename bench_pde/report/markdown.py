"""The board as Markdown, for a code host."""

import html
from collections.abc import Sequence

import pandas as pd

from bench_pde.report import formats
from bench_pde.report.advice import ADVICE_NOTE, ADVICE_TITLE, advice
from bench_pde.report.formats import METRIC_NAMES, markdown_text
from bench_pde.report.ranking import case_winners
from bench_pde.report.rows import SuiteRows
from bench_pde.report.tables import (
    LEGEND,
    TRACK_TITLES,
    Board,
    describe,
    model_order,
    ordered_rows,
    remark,
    score_text,
)
from bench_pde.report.tradeoff import Picture
from bench_pde.report.transfers import TRANSFER_NOTE, TRANSFER_TITLE, transfer_tables
from bench_pde.results.record import METRICS

CASES_PER_TABLE = 4


def _table(frame: pd.DataFrame, *, escaped: bool = False) -> str:
    cells = frame.astype(object).fillna(formats.UNKNOWN)
    cells = (cells if escaped else cells.map(markdown_text)).rename(columns=markdown_text)
    return cells.to_markdown(index=False, disable_numparse=True)


def _summary(board: Board, suite: SuiteRows, pictures: Sequence[Picture]) -> list[str]:
    blocks = [f"## Suite {markdown_text(suite.name)}", describe(suite)]
    if len(choices := advice(board, suite)):
        blocks += [f"**{ADVICE_TITLE}**", _table(choices), ADVICE_NOTE]
    for summary in board.summaries(suite):
        blocks.append(f"**{TRACK_TITLES[summary.track]}**")
        if len(summary.ranked):
            blocks.append(_table(summary.ranked))
        if len(summary.shortened):
            blocks += ["Shortened, and not ranked:", _table(summary.shortened.drop(columns="Rank"))]
        if summary.incomplete:
            items = (f"{label} ({reason})" for label, reason in summary.incomplete)
            blocks.append(f"Not ranked: {markdown_text('; '.join(items))}.")
    if transfers := transfer_tables(suite):
        blocks += [f"**{TRANSFER_TITLE}**", TRANSFER_NOTE]
        blocks += [
            block
            for title, frame in transfers.items()
            for block in (markdown_text(title), _table(frame))
        ]
    images = [
        f'<img src="{picture.path}" width="400" alt="{html.escape(picture.title)}">'
        for picture in pictures
        if picture.suite is suite
    ]
    return [*blocks, "<p>\n" + "\n".join(images) + "\n</p>"] if images else blocks


def _errors(suite: SuiteRows, metric: str) -> list[str]:
    """One of the paper's tables, cut into parts that fit a page."""
    blocks, winners = [f"### {METRIC_NAMES[metric]}"], case_winners(suite, metric)
    for start in range(0, len(suite.cases), CASES_PER_TABLE):
        cases = suite.cases[start : start + CASES_PER_TABLE]
        lines: dict[tuple[str, str, bool], dict[str, str]] = {}
        for row in sorted((row for row in suite.rows if row.case in cases), key=model_order):
            key = (row.label, row.track, row.flaw == "other version")
            line = lines.setdefault(key, {"Model": markdown_text(row.label), "Track": row.track})
            text = score_text(row, metric) + (f" ({row.seeds})" if row.scores else "")
            line[row.case] = f"**{text}**" if row in winners else text
        floors = {c: suite.floors[c][metric] for c in cases if metric in suite.floors.get(c, {})}
        floor = {"Model": "*floor*", "Track": ""} | {c: formats.error(v) for c, v in floors.items()}
        frame = pd.DataFrame([*lines.values(), *[floor] * bool(floors)])
        if lines:
            blocks.append(_table(frame.reindex(columns=["Model", "Track", *cases]), escaped=True))
    return blocks


def _costs(board: Board, suite: SuiteRows) -> list[str]:
    blocks, measured = ["### Costs"], [row for row in ordered_rows(suite) if not row.published]
    for case in suite.cases:
        rows = [row for row in measured if row.case == case]
        frame = pd.DataFrame([{"Model": row.label} | board.cost_line(suite, row) for row in rows])
        notes = [f"- {markdown_text(f'On {r.label}: {remark(r)}')}" for r in rows if remark(r)]
        if rows:
            blocks += [f"<details><summary>{html.escape(case)}</summary>", _table(frame)]
            blocks += ["\n".join(notes), "</details>"] if notes else ["</details>"]
    return blocks


def render_markdown(board: Board, pictures: Sequence[Picture]) -> str:
    blocks = [
        "# bench_pde leaderboard",
        "Lower is better. [How to read this page](#how-to-read-this-page) is at the end, and "
        "[index.html](index.html) has the same rows to sort, filter and download.",
    ]
    for suite in board.suites:
        blocks += _summary(board, suite, pictures)
    for suite in board.suites:
        blocks += [
            f"## Errors and costs in {markdown_text(suite.name)}",
            "Mean ± standard deviation (number of seeds). Bold is best in its track, with ties.",
            *(block for metric in METRICS for block in _errors(suite, metric)),
            *_costs(board, suite),
        ]
    machines = [f"{key} is {markdown_text(text)}." for text, key in board.machines.items()]
    blocks += ["## How to read this page", "\n".join(f"- {line}" for line in (*LEGEND, *machines))]
    return "\n\n".join(blocks) + "\n"
