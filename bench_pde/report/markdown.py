"""The leaderboard as Markdown, for a code host: a front page, and a page for each suite."""

import html
from collections import defaultdict
from collections.abc import Sequence
from urllib.parse import quote

from bench_pde.report import formats
from bench_pde.report.error_table import PROBLEM, error_table, featured, legend, model_legend
from bench_pde.report.formats import markdown_text
from bench_pde.report.layout import DEFINITIONS, TITLE, SuitePage, other_suites
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import (
    Fact,
    Facts,
    Figure,
    Line,
    Link,
    Paragraph,
    Section,
    SectionPart,
    Table,
)
from bench_pde.results.directory import ROWS_FILE
from bench_pde.system.files import path_name

# The front page ranks at most this number of models in each track.
FRONT_MODELS = 10
INTERACTIVE = Link("the interactive page", "index.html")
EVERY_ROW = ("Every row is in ", INTERACTIVE, " and in ", Link(ROWS_FILE, ROWS_FILE), ".")
TWO_PARTS = "This page shows the suite's results on squares first, and then those on cubes.\n"


def page_name(suite: SuiteRows) -> str:
    """Return the name of the Markdown file that holds the suite's page."""
    return f"suite-{path_name(suite.name)}.md"


def _inline(part: str | Link) -> str:
    """Return a link or a piece of text as Markdown, keeping a space at either end of the text."""
    if isinstance(part, Link):
        return f"[{markdown_text(part.text)}]({part.address})"
    before, after = (" " if end.isspace() else "" for end in (part[:1], part[-1:]))
    return f"{before}{markdown_text(part)}{after}"


def _heading(text: str) -> str:
    """Return a column's heading as Markdown, with any further lines of it in small type."""
    name, *kinds = map(markdown_text, text.splitlines())
    return f"{name}<br><sub>{', '.join(kinds)}</sub>" if kinds else name


def _cell(line: Line, column: str, with_spreads: bool) -> str:
    """Return one cell as Markdown, in bold or with its standard deviation if the line says so."""
    text = markdown_text(line.cells.get(column, formats.UNKNOWN))
    text = f"**{text}**" if column in line.bold else text
    return f"{text} {line.spreads[column]}" if with_spreads and column in line.spreads else text


def _table(table: Table, *, with_spreads: bool = True) -> str:
    """Return a table as Markdown with its title and notes, or "" if it has no lines."""
    columns = table.columns
    headings = [*map(_heading, columns)]
    rows, problem = [headings, ["---"] * len(columns)], None
    for heading, line in table.headed_lines:
        if heading:
            # The heading stands in the column of the names, which is the widest.
            rows.append([f"***{heading}***" if name == "Model" else "" for name in columns])
        rows.append([_cell(line, column, with_spreads) for column in columns])
        if problem and line.cells.get(PROBLEM) == problem:
            rows[-1][0] = ""
        problem = line.cells.get(PROBLEM)
    grid = "\n".join(f"| {' | '.join(cells)} |" for cells in rows)
    title = table.title and f"### {markdown_text(table.title)}"
    parts = [title, markdown_text(table.note), grid, markdown_text(" ".join(table.footnotes))]
    return "\n\n".join(filter(None, parts)) if table.lines else ""


def _fact(fact: Fact) -> str:
    """Return a fact as an item of a Markdown list, with its details nested below it."""
    details = (f"\n  - {_inline(part.label)}: {_inline(part.text)}" for part in fact.details)
    return f"- **{_inline(fact.label)}**: {_inline(fact.text)}{''.join(details)}"


def _block(block: SectionPart) -> str:
    """Return a paragraph, a list of facts, a table or a figure as Markdown."""
    match block:
        case str():
            return markdown_text(block)
        case Paragraph():
            return "".join(map(_inline, block.parts))
        case Facts():
            return "\n".join(map(_fact, block.facts))
        case Table():
            return _table(block)
        case Figure():
            description = html.escape(block.description)
            return f'<img src="{quote(block.path)}" width="480" alt="{description}">'


def _section(section: Section) -> list[str]:
    """Return the heading and the blocks of a section as Markdown, or nothing if it is empty."""
    return [f"## {section.title}", *map(_block, section.blocks)] if section.blocks else []


def _page(parts: Sequence[str]) -> str:
    """Join the parts that are not empty into the text of a Markdown file."""
    return "\n\n".join(filter(None, parts)) + "\n"


def _cost_plot(page: SuitePage) -> list[str]:
    """Return the section with the plot of error against cost on the suite's leading case."""
    figure = page.figures.get(page.leading_case)
    return _section(Section("Error against cost", [figure] if figure else []))


def render_front_page(pages: Sequence[SuitePage]) -> str:
    """Return the leaderboard's README, which shows the first suite and links to the others."""
    if not pages:
        return _page([f"# {TITLE}", "There is no row on test samples yet."])
    page, suite = pages[0], pages[0].suite
    models, metric = featured(suite, page.models), suite.metrics[0]
    table = error_table(suite, models, metric)
    facts = legend(suite, table, with_spreads=False)
    described = models if table.model_columns else {}
    undescribed = {label: rows for label, rows in page.models.items() if label not in described}
    link = Link(f"the page of the suite {suite.label}", quote(page_name(suite)))
    more = ("The other metrics, and each model's seeds and training, are on ", link, ". ")
    return _page(
        [
            f"# {TITLE}",
            _block(page.introduction),
            f"**{markdown_text(formats.METRIC_TITLES[metric])}**",
            _table(table, with_spreads=False),
            _block(Facts(facts + model_legend(suite, described))),
            _block(Paragraph([f"{page.setting} ", *more, *EVERY_ROW])),
            *_section(Section("Findings", [Facts(page.finding)] if page.finding else [])),
            *_section(page.ranking(FRONT_MODELS)),
            _block(Facts(model_legend(suite, undescribed)[: 2 * FRONT_MODELS])),
            *_cost_plot(page),
            *_section(other_suites(pages[1:], lambda other: quote(page_name(other)))),
            *_section(DEFINITIONS),
        ]
    )


def render_suite_pages(pages: Sequence[SuitePage]) -> dict[str, str]:
    """Return the Markdown page of each suite, by the name of its file.

    A suite that has run on squares and on cubes has one page, with a part for each.
    """
    parts = defaultdict(list)
    for page in sorted(pages, key=lambda page: page.suite.dimension):
        parts[page_name(page.suite)].append(_suite_part(page))
    return {
        name: "\n".join([TWO_PARTS, *texts] if len(texts) > 1 else texts)
        for name, texts in parts.items()
    }


def _suite_part(page: SuitePage) -> str:
    """Return all results of one suite in one dimension, as Markdown."""
    suite, models = page.suite, featured(page.suite, page.models)
    tables = {metric: error_table(suite, models, metric) for metric in suite.metrics}
    first, *others = suite.metrics
    explained = legend(suite, tables[first], with_spreads=True)
    further: list[str] = []
    for metric in others:
        facts = [f for f in legend(suite, tables[metric], with_spreads=True) if f not in explained]
        title = f"### {formats.METRIC_TITLES[metric]}"
        further += [title, _table(tables[metric]), _block(Facts(facts))]
    front = Link("The front page", "README.md")
    return _page(
        [
            f"# {markdown_text(page.title)}",
            _block(Facts(page.finding)),
            f"## {formats.METRIC_TITLES[first]}",
            _block(page.introduction),
            _table(tables[first]),
            _block(Facts(explained)),
            _block(Paragraph([f"{page.setting} ", front, " defines the terms. ", *EVERY_ROW])),
            *_section(page.ranking()),
            *(part for section in page.studies for part in _section(section)),
            *_cost_plot(page),
            *(["## The other metrics", *further]),
            *(part for section in page.appendix for part in _section(section)),
        ]
    )
