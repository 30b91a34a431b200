"""The leaderboard as one HTML page. Its script only shows the parts that the address asks for."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from bench_pde.report import formats
from bench_pde.report.error_table import error_table, featured, legend, model_legend
from bench_pde.report.layout import DEFINITIONS, TITLE, SuitePage, other_suites
from bench_pde.report.row_details import Weights, case_table
from bench_pde.report.study_page import study_pages
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.templating import render
from bench_pde.results.directory import ROWS_FILE


def _address(suite: SuiteRows) -> str:
    """Return the fragment of a URL that makes the interactive page show this suite."""
    dimension = "" if suite.dimension == 2 else f"&dimension={suite.dimension}"
    return f"#suite={quote(suite.name, safe='')}{dimension}"


def _view(page: SuitePage, weights: Weights) -> dict[str, Any]:
    """Return the values from which the HTML template draws one suite."""
    suite = page.suite
    errors = {metric: error_table(suite, page.models, metric) for metric in suite.metrics}
    has_columns = errors[suite.metrics[0]].model_columns
    downloads = {
        name: text
        for study in study_pages(suite).values()
        for name, text in study.downloads().items()
    }
    return {
        "page": page,
        "address": _address(suite),
        "errors": errors,
        "legends": {
            metric: legend(suite, table, with_spreads=True) for metric, table in errors.items()
        },
        "model_legend": model_legend(suite, page.models) if has_columns else [],
        "featured": featured(suite, page.models),
        "cases": {case: case_table(suite, case, weights) for case in page.cases},
        # A file with a header alone has nothing to download.
        "downloads": {
            name: quote(text) for name, text in downloads.items() if text.count("\n") > 1
        },
    }


def render_html(pages: Sequence[SuitePage], weights: Weights) -> str:
    """Return the text of index.html, which holds the pages of all suites."""
    return render(
        "index.html",
        title=TITLE,
        views=[_view(page, weights) for page in pages],
        other_suites=other_suites(pages[1:], _address),
        definitions=DEFINITIONS,
        metric_titles=formats.METRIC_TITLES,
        unknown=formats.UNKNOWN,
        rows_file=ROWS_FILE,
    )
