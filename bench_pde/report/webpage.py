"""The board as one self-contained HTML page."""

import base64
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from bench_pde.report import formats
from bench_pde.report.advice import ADVICE_NOTE, ADVICE_TITLE, advice
from bench_pde.report.ranking import break_even, case_winners
from bench_pde.report.rows import SuiteRows
from bench_pde.report.tables import (
    LEGEND,
    TRACK_TITLES,
    Board,
    describe,
    ordered_rows,
    remark,
    score_text,
)
from bench_pde.report.tradeoff import Picture, problem_of
from bench_pde.report.transfers import TRANSFER_NOTE, TRANSFER_TITLE, transfer_tables
from bench_pde.results.record import METRICS

# Column -> the cost that it sorts by, and whether that depends on the hardware.
COST_COLUMNS = {
    "Per sample": ("predict_seconds_per_sample", True),
    "Training": ("train_seconds", True),
    "Break-even": ("break_even", True),
    "Parameters": ("parameters", False),
    "Data": ("full_solve_equivalents", False),
    "Seeds": ("seeds", False),
}


def _data_url(kind: str, text: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(text.encode()).decode()}"


def _sort_key(value: float | None) -> str:
    return "" if value is None else "Infinity" if value == math.inf else f"{value:.6g}"


def _lines(board: Board, suite: SuiteRows) -> list[dict[str, Any]]:
    winners = {metric: case_winners(suite, metric) for metric in METRICS}
    lines = []
    for row in ordered_rows(suite):
        texts = board.cost_line(suite, row)
        derived = {"break_even": break_even(suite, row), "seeds": row.seeds}
        scores = [
            (
                m,
                score_text(row, m),
                _sort_key(None if row.flaw else row.scores[m].mean),
                row in best,
            )
            for m, best in winners.items()
        ]
        costs = [
            (texts[column], _sort_key(derived[name] if name in derived else row.cost(name)))
            for column, (name, _) in COST_COLUMNS.items()
        ]
        floor = suite.floors.get(row.case, {})
        lines.append(
            {
                "row": row,
                "problem": problem_of(row.case),
                "scores": scores,
                "floors": {metric: formats.error(value) for metric, value in floor.items()},
                "costs": costs,
                "machine": texts["Hardware"],
                "remark": remark(row),
            }
        )
    return lines


def render_html(board: Board, pictures: Sequence[Picture], files: Mapping[str, str]) -> str:
    """`files` has the SVG text of each picture, by its path."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    suites = [
        {
            "name": suite.name,
            "description": describe(suite),
            "advice": advice(board, suite),
            "summaries": board.summaries(suite),
            "transfers": transfer_tables(suite),
            "lines": _lines(board, suite),
            "pictures": [
                (p, _data_url("image/svg+xml", files[p.path])) for p in pictures if p.suite is suite
            ],
        }
        for suite in board.suites
    ]
    problems = [problem_of(case) for suite in board.suites for case in suite.cases]
    return environment.get_template("index.html").render(
        suites=suites,
        suite_options=[(suite.name, suite.name) for suite in board.suites],
        problem_options=[(problem, problem) for problem in dict.fromkeys(problems)],
        track_options=[(track, track) for track in TRACK_TITLES],
        tracks=TRACK_TITLES,
        metrics=formats.METRIC_NAMES,
        cost_columns=COST_COLUMNS,
        advice_title=ADVICE_TITLE,
        advice_note=ADVICE_NOTE,
        transfer_title=TRANSFER_TITLE,
        transfer_note=TRANSFER_NOTE,
        legend=LEGEND,
        machines=board.machines,
        csv=_data_url("text/csv;charset=utf-8", "\ufeff" + board.csv()),
    )
