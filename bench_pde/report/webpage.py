"""The board as one self-contained HTML page."""

import base64
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from bench_pde.protocol.suites import TRACKS
from bench_pde.report import formats
from bench_pde.report.advice import ADVICE_NOTE, ADVICE_TITLE, advice, findings
from bench_pde.report.ranking import case_winners
from bench_pde.report.rows import SuiteRows
from bench_pde.report.tables import (
    LEGEND,
    Board,
    Ranking,
    describe,
    error_order,
    remark,
    score_text,
)
from bench_pde.report.tradeoff import Picture, leading_picture
from bench_pde.report.transfer_tables import TRANSFER_NOTE, TRANSFER_TITLE, transfer_tables
from bench_pde.results.record import METRICS


def _data_url(kind: str, text: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(text.encode()).decode()}"


def _sort_key(value: float | None) -> str:
    return "" if value is None else "Infinity" if value == math.inf else f"{value:.6g}"


def _lines(board: Board, suite: SuiteRows) -> list[dict[str, Any]]:
    winners = {metric: case_winners(suite, metric) for metric in METRICS}
    return [
        {
            "row": row,
            "scores": [
                (
                    m,
                    score_text(row, m),
                    None if row.flaw or m not in row.scores else row.scores[m].mean,
                    row in best,
                )
                for m, best in winners.items()
            ],
            "costs": board.costs(suite, row),
            "details": {"Seeds": row.seeds} | board.on_its_machine(row) | {"Note": remark(row)},
        }
        for case in suite.cases
        for row in sorted(suite.rows_of(case), key=error_order)
    ]


def _section(
    board: Board, suite: SuiteRows, pictures: Sequence[Picture], files: Mapping[str, str]
) -> dict[str, Any]:
    cases = [case for case in suite.cases if suite.rows_of(case)]
    leading = leading_picture(pictures)
    return {
        "name": suite.name,
        "description": describe(suite),
        "ranking": Ranking.of(suite),
        "findings": findings(suite),
        "cases": cases,
        "first_case": leading.case if leading else "",
        "floors": suite.floors,
        "pictures": [(p, _data_url("image/svg+xml", files[p.path])) for p in pictures],
        "lines": _lines(board, suite),
        "advice": advice(suite),
        "transfers": transfer_tables(suite),
    }


def render_html(
    board: Board, pictures: Mapping[str, Sequence[Picture]], files: Mapping[str, str]
) -> str:
    """`pictures` has those of each suite, and `files` the SVG text of each, by its path."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"sort_key": _sort_key, "error": formats.error}
    return environment.get_template("index.html").render(
        suites=[_section(board, suite, pictures[suite.name], files) for suite in board.suites],
        tracks=TRACKS,
        metrics=formats.METRIC_NAMES,
        advice_title=ADVICE_TITLE,
        advice_note=ADVICE_NOTE,
        transfer_title=TRANSFER_TITLE,
        transfer_note=TRANSFER_NOTE,
        legend=LEGEND,
        machines=board.machines,
        csv=_data_url("text/csv;charset=utf-8", "\ufeff" + board.csv()),
    )
