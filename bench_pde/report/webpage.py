"""The board as one self-contained HTML page. Its script shows whatever the address asks for."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bench_pde.data.suites import TRACKS
from bench_pde.report import data_saving, formats, posteriors, prices, terms
from bench_pde.report.advice import advice, headline
from bench_pde.report.cards import model_card, problem_summaries
from bench_pde.report.costs import best_timed, describe_cost
from bench_pde.report.csv_table import csv_cells, render_posteriors, render_prices
from bench_pde.report.drawing import draw_svg
from bench_pde.report.price_plot import draw_prices
from bench_pde.report.ranking import case_winners
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import (
    Board,
    Table,
    below_obstacle,
    cost_cells,
    describe,
    ensemble_errors,
    error_order,
    on_its_machine,
    ranking,
    remark,
    score_text,
    scorecard,
    unranked,
)
from bench_pde.report.templating import render
from bench_pde.report.tradeoff import Picture, leading_picture
from bench_pde.report.transfer_tables import TRANSFER_NOTE, TRANSFER_TITLE, transfer_tables


@dataclass
class _Texts:
    """Many rows share their options and card, so each text is sent once and named by its index."""

    indices: dict[str, int] = field(default_factory=dict)

    def __call__(self, text: str) -> int:
        return self.indices.setdefault(text, len(self.indices))


def _key(value: float | None) -> float | None:
    return value and (1e300 if value == math.inf else float(f"{value:.6g}"))


def _table(table: Table) -> dict[str, Any]:
    columns = table.columns
    lines = [
        {
            "model": line.model,
            "track": line.track,
            "cells": [line.cells.get(name, formats.UNKNOWN) for name in columns],
            "shades": [line.shades.get(name) for name in columns if line.shades],
            **({"bold": [*map(columns.index, line.bold)]} if line.bold else {}),
        }
        for line in table.lines
    ]
    texts = {"title": table.title, "note": table.note, "footnotes": table.footnotes}
    return texts | {"columns": columns, "lines": lines}


def _how_it_was_made(suite: SuiteRows, row: Row) -> dict[str, str | None]:
    if row.published or row.is_public:
        source = row.publication.title if row.publication else "The public board has its details"
        return {"Model card": model_card(suite, row), "Source": source}
    first, last = row.records[0], row.records[-1]
    commits = dict.fromkeys(record.environment.commit for record in row.records)
    return {
        "Model card": model_card(suite, row),
        "Options": ", ".join(f"{k} = {json.dumps(v)}" for k, v in first.options.items()),
        "Command": last.command,
        "Commit": ", ".join(filter(None, commits)) or f"release {first.environment.bench_pde}",
        "Hardware": row.hardware,
        "Seeds": ", ".join(str(record.seed) for record in row.records),
        "Validation MRH¹": formats.error(error) if (error := first.validation_mrh1) else None,
        "Timing": describe_cost(best_timed(row)[0]) if row.timed else None,
        **below_obstacle(row),
        **on_its_machine(row),
        **ensemble_errors(row),
        "Note": remark(row),
    }


def _row(suite: SuiteRows, row: Row, texts: _Texts) -> dict[str, Any]:
    scores = {
        metric: (
            score_text(row, metric),
            _key(row.scores[metric].mean) if metric in row.scores and not row.flaw else None,
            int(row in case_winners(suite, metric)),
        )
        for metric in suite.metrics
    }
    facts = _how_it_was_made(suite, row).items()
    return {
        **{name: getattr(row, name) for name in ("case", "model", "label", "track")},
        "scores": scores,
        "costs": [(text, _key(value)) for text, value in cost_cells(suite, row).values()],
        "facts": [(texts(k), texts(v)) for k, v in facts if v and v != formats.UNKNOWN],
        "csv": [*csv_cells(suite, row).values()],
    }


def _suite(suite: SuiteRows, pictures: Sequence[Picture], texts: _Texts) -> dict[str, Any]:
    cases = [case for case in suite.cases if suite.rows_of(case)]
    rows = [row for case in cases for row in sorted(suite.rows_of(case), key=error_order)]
    leading, problems = leading_picture(pictures), problem_summaries(suite)
    floors = {
        case: f"The floor is {formats.error(floor['mrh1_ref'])} in H¹, and "
        f"{formats.error(floor['mrl2_ref'])} in L²."
        for case, floor in suite.floors.items()
    }
    return {
        "name": suite.name,
        "question": suite.question,
        "description": describe(suite),
        "headline": headline(suite),
        "unranked": unranked(suite),
        "cases": cases,
        "about": [f"{problems.get(c.rpartition('-')[0], '')} {floors.get(c, '')}" for c in cases],
        "firstCase": leading.case if leading else "",
        "metrics": suite.metrics,
        "models": sorted({row.model for row in rows}, key=lambda name: (name.casefold(), name)),
        "ranking": [_table(ranking(suite, track, worst_case=False)) for track in TRACKS],
        "scorecard": _table(scorecard(suite)),
        "advice": _table(advice(suite)),
        "transfers": [*map(_table, transfer_tables(suite))],
        "saving": [*map(_table, data_saving.saving_tables(suite))],
        "prices": [_table(prices.price_table(market)) for market in prices.markets(suite)],
        "pricesCsv": render_prices(prices.markets(suite)),
        "posteriors": [*map(_table, posteriors.tables(suite))],
        "posteriorsCsv": render_posteriors(suite),
        "costColumns": [*cost_cells(suite, rows[0])],
        "csvColumns": [*csv_cells(suite, rows[0])],
        "rows": [_row(suite, row, texts) for row in rows],
    }


def render_html(board: Board, pictures: Mapping[str, Sequence[Picture]]) -> str:
    """`pictures` has those of each suite, by its name."""
    texts = _Texts()
    suites = [_suite(suite, pictures[suite.name], texts) for suite in board.suites]
    plots = [
        (picture, metric, draw_svg(picture, metric, standalone=False))
        for some in pictures.values()
        for picture in some
        for metric in picture.metrics
    ]
    markets = [one for suite in board.suites for one in prices.markets(suite)]
    names = {"tracks": TRACKS, "metrics": formats.METRIC_NAMES, "marks": terms.MARKS}
    names |= {"explained": terms.EXPLAINED}
    return render(
        "index.html",
        board=names | {"suites": suites, "texts": [*texts.indices]},
        plots=[
            *plots,
            *((one, "prices", draw_prices(one, standalone=False)) for one in markets),
        ],
        is_public=board.is_public,
        prices=prices,
        posteriors=posteriors,
        saving=data_saving,
        terms=terms,
        transfer_title=TRANSFER_TITLE,
        transfer_note=TRANSFER_NOTE,
    )
