"""The board as Markdown, for a code host: a front page, and a page for each suite."""

import html
from collections import defaultdict
from collections.abc import Mapping, Sequence
from urllib.parse import quote

from bench_pde.data.suites import TRACKS
from bench_pde.report import data_saving, formats, literature, posteriors, prices, terms
from bench_pde.report.advice import advice, headline
from bench_pde.report.budgets import budget
from bench_pde.report.cards import problem_summaries, quantity_meaning
from bench_pde.report.formats import METRIC_NAMES, markdown_text
from bench_pde.report.ranking import case_winners, standings
from bench_pde.report.rows import HEADLINE_SUITES, Row, SuiteRows
from bench_pde.report.tables import (
    AT_FLOOR,
    COST,
    Board,
    Line,
    Table,
    below_obstacle,
    cost_cells,
    describe,
    ensemble_errors,
    error_order,
    model_order,
    on_its_machine,
    ranking,
    remark,
    score_text,
    scorecard,
    unranked,
)
from bench_pde.report.tradeoff import FILES, Picture, leading_picture
from bench_pde.report.transfer_tables import TRANSFER_NOTE, TRANSFER_TITLE, transfer_tables
from bench_pde.system.files import path_name

# The front page shows at most so many lines of each track.
FRONT_LINES = {"learned": 14, "hybrid": 3, "solver": 5}
FRONT_CASE_LINES, FRONT_SUITES = 22, 8
CASES_PER_TABLE = 4
SQUARES = "🟩🟨🟧🟥"


def _cell(line: Line, column: str) -> str:
    text = markdown_text(line.cells.get(column, formats.UNKNOWN))
    if column in line.shades:
        text = f"{SQUARES[line.shades[column]]}\N{NO-BREAK SPACE}{text}"
    return f"**{text}**" if column in line.bold else text


def _grid(table: Table) -> str:
    """Where it has several tracks, each stands under its name."""
    columns, rows, track = table.columns, [], ""
    is_mixed = len({line.track for line in table.lines} - {""}) > 1
    for line in table.lines:
        if is_mixed and line.track and line.track != track:
            rows.append([f"***{line.track.capitalize()} track***", *[""] * (len(columns) - 1)])
        rows.append([_cell(line, column) for column in columns])
        track = line.track
    head = [[*map(markdown_text, columns)], ["---"] * len(columns)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in head + rows)


def _table(table: Table, level: int = 3) -> list[str]:
    title = table.title and f"{'#' * level} {markdown_text(table.title)}"
    blocks = [title, markdown_text(table.note), _grid(table), markdown_text(table.footnotes)]
    return blocks if table.lines else []


def _bullets(lines: Sequence[str]) -> str:
    return "\n".join(f"- {markdown_text(line)}" for line in lines)


def _page(blocks: Sequence[str]) -> str:
    return "\n\n".join(filter(None, blocks)) + "\n"


def _image(path: str, text: str) -> str:
    return f'<img src="{quote(path)}" width="410" alt="{html.escape(text)}">'


def _images(picture: Picture | None) -> str:
    return " ".join(
        _image(picture.path(metric), f"{picture.plot(metric).title} {picture.title}")
        for metric in FILES
        if picture and metric in picture.metrics
    )


def page_name(suite: SuiteRows) -> str:
    return f"suite-{path_name(suite.name)}.md"


def _link(suite: SuiteRows, text: str) -> str:
    return f"[{markdown_text(text)}]({quote(page_name(suite))})"


def _opening(suite: SuiteRows, level: int) -> list[str]:
    title, finding = f"Suite {suite.name}: {suite.question}", markdown_text(headline(suite))
    return [f"{'#' * level} {markdown_text(title)}", finding and f"**{finding}**", describe(suite)]


def _prices(suite: SuiteRows, *, with_pictures: bool) -> list[str]:
    markets = prices.markets(suite)
    blocks = [f"## {prices.TITLE}", prices.EXPLANATION]
    for market in markets:
        text = f"Cost against accuracy on {market.case}"
        blocks += [
            *_table(prices.price_table(market)),
            (_image(market.path, text) if with_pictures else ""),
        ]
    return blocks if markets else []


def _section(title: str, note: str, tables: Sequence[Table]) -> list[str]:
    blocks = [block for table in tables for block in _table(table)]
    return [f"## {title}", note, *blocks] if tables else []


def _advice(suite: SuiteRows) -> list[str]:
    problems = [f"{name}: {text}" for name, text in problem_summaries(suite).items()]
    cases = problems and "A case is named by its problem, and the number of parameters in y:"
    return [*_table(advice(suite), 2), cases or "", _bullets(problems)]


def _has_a_ranked_model(suite: SuiteRows) -> bool:
    every = (one for track in TRACKS for one in standings(suite, track))
    return any(one.rows[0].records and not (one.obstacle or one.rows[0].is_public) for one in every)


def _first_case(suite: SuiteRows) -> Table:
    """In place of a ranking, while a run has only some of the cases."""
    case = next(case for case in suite.cases if any(row.records for row in suite.rows_of(case)))
    order = ("Model", "MRH¹", "As accurate as the solver", COST, *terms.BUDGET)
    return Table(case, _cost_lines(suite, case)[:FRONT_CASE_LINES], order=order)


def _overview(suite: SuiteRows, pictures: Sequence[Picture]) -> list[str]:
    whole = {track: ranking(suite, track, worst_case=False).lines for track in TRACKS}
    shown = [line for track, lines in whole.items() for line in lines[: FRONT_LINES[track]]]
    others = sum(map(len, whole.values())) - len(shown)
    more = f"{formats.counted(others, 'more model')}, the" if others else "The"
    return [
        *_opening(suite, 2),
        *_table(Table("", shown) if _has_a_ranked_model(suite) else _first_case(suite)),
        _images(leading_picture(pictures)),
        _link(suite, f"{more} scorecard, which model to use, and all figures")
        + f". {markdown_text(unranked(suite)[:1000])}".rstrip(),
    ]


def render_front_page(board: Board, pictures: Mapping[str, Sequence[Picture]]) -> str:
    """`pictures` has those of each suite, by its name."""
    shown, others = board.suites[: len(HEADLINE_SUITES)], board.suites[len(HEADLINE_SUITES) :]
    links = [
        f"- {_link(one, one.name)}: {markdown_text(one.question)} {markdown_text(headline(one))}"
        for one in others
    ]
    links[FRONT_SUITES:] = [" ".join(_link(one, one.name) for one in others[FRONT_SUITES:])]
    return _page(
        [
            "# bench_pde leaderboard",
            f"{terms.MEASURED} [The interactive page](index.html) can filter, sort and download.",
            "[The manual](../docs/index.md) explains the benchmark." if board.is_public else "",
            "\n".join(f"- **{term}** {text}" for term, text in terms.DEFINITIONS.items()),
            *(block for suite in shown for block in _overview(suite, pictures[suite.name])),
            *(["## Other suites", "\n".join(links).strip()] if others else []),
            "## The fine print",
            _bullets(terms.DETAILS),
        ]
    )


def _error_line(suite: SuiteRows, rows: Sequence[Row], metric: str) -> Line:
    cells = {"Model": rows[0].label} | budget(suite, rows)
    for row in rows:
        seeds = f" ({row.seeds})" if metric in row.scores and row.seeds > 1 else ""
        mark = f" {AT_FLOOR}" if suite.reaches_floor(row, formats.norm_of(metric)) else ""
        cells[row.case] = score_text(row, metric) + seeds + mark
    bold = tuple(row.case for row in rows if row in case_winners(suite, metric))
    return Line(cells, rows[0].model, rows[0].track, bold=bold)


def _errors(suite: SuiteRows, metric: str) -> list[str]:
    """One of the paper's tables, cut into parts that fit a page."""
    blocks = [f"### {METRIC_NAMES[metric]}"]
    for start in range(0, len(suite.cases), CASES_PER_TABLE):
        cases = suite.cases[start : start + CASES_PER_TABLE]
        models = defaultdict(list)
        for row in sorted((row for row in suite.rows if row.case in cases), key=model_order):
            models[row.label, row.track, row.flaw == "other version"].append(row)
        lines = [_error_line(suite, rows, metric) for rows in models.values()]
        floors = {c: suite.floors[c][metric] for c in cases if metric in suite.floors.get(c, {})}
        floor = Line({"Model": "The floor"} | {c: formats.error(v) for c, v in floors.items()})
        every = [*([floor] if floors else []), *lines]
        blocks += _table(Table("", every, order=("Model", *cases, *terms.BUDGET)))
    return blocks


def _measured(suite: SuiteRows, case: str) -> list[Row]:
    return sorted((row for row in suite.rows_of(case) if not row.published), key=error_order)


def _cost_lines(suite: SuiteRows, case: str) -> list[Line]:
    return [
        Line(
            {"Model": row.label, "MRH¹": score_text(row, "mrh1")}
            | below_obstacle(row)
            | {name: text for name, (text, _) in cost_cells(suite, row).items()},
            row.model,
            row.track,
        )
        for row in _measured(suite, case)
    ]


def _remarks(rows: Sequence[Row]) -> str:
    """Each once, with all the models that it is about."""
    models: dict[str, list[str]] = {}
    for row in rows:
        models.setdefault(remark(row), []).append(row.label)
    named = {text: formats.listed(labels, len(labels)) for text, labels in models.items() if text}
    return _bullets([f"On {names}: {text}" for text, names in named.items()])


def _case(board: Board, suite: SuiteRows, case: str, pictures: Sequence[Picture]) -> list[str]:
    rows, keys = _measured(suite, case), board.machines
    seconds = [
        Line(
            {"Model": row.label, "Hardware": keys.get(row.hardware or "", formats.UNKNOWN)}
            | on_its_machine(row)
        )
        for row in rows
        if not row.is_public
    ]
    blocks = [
        f"### {markdown_text(case)}",
        _images(next((picture for picture in pictures if picture.case == case), None)),
        *_table(Table("", _cost_lines(suite, case))),
        _remarks(rows),
        "<details><summary>Seconds, memory and hardware</summary>",
        *_table(Table("", seconds)),
        "</details>",
    ]
    if stated := next(filter(None, (row.records[0].statistics for row in rows)), None):
        note = " ".join([terms.ENSEMBLE, *(quantity_meaning(case, k) for k in stated.quantities)])
        lines = [Line({"Model": row.label} | ensemble_errors(row)) for row in rows]
        summary = "<details><summary>Errors of statistics</summary>"
        blocks += [summary, *_table(Table("", lines, note)), "</details>"]
    return blocks if rows else []


def render_suite_page(board: Board, suite: SuiteRows, pictures: Sequence[Picture]) -> str:
    used = {row.hardware for row in suite.rows}
    blocks = [
        *_opening(suite, 1),
        "[The front page](README.md) explains MRH¹, the floor and solves.",
        *_prices(suite, with_pictures=bool(pictures)),
        *_section(posteriors.TITLE, posteriors.NOTE, posteriors.tables(suite)),
        *_section(data_saving.TITLE, data_saving.NOTE, data_saving.saving_tables(suite)),
        *_table(scorecard(suite), 2),
        "## Ranking",
        f"Each track has its own ranks. {terms.RULE}",
        *(block for track in TRACKS for block in _table(ranking(suite, track))),
        markdown_text(unranked(suite)),
        *_advice(suite),
        *_section(TRANSFER_TITLE, TRANSFER_NOTE, transfer_tables(suite)),
        "## Costs",
        terms.RIVALS,
        *(block for case in suite.cases for block in _case(board, suite, case, pictures)),
        "## Errors",
        f"The number of seeds is in brackets. Bold is best in its track, with ties. {AT_FLOOR} "
        "reaches the floor in the norm of its table.",
        *(block for metric in suite.metrics for block in _errors(suite, metric)),
        *_table(literature.floors_beside_the_paper(suite), 2),
        *_table(literature.beside_operator_papers(suite), 2),
        "## Hardware",
        "Seconds compare only within one key.",
        _bullets([f"{key} is {text}." for text, key in board.machines.items() if text in used]),
    ]
    return _page(blocks)
