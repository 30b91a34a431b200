"""Collects the figures that studies add to those of the command `plot`."""

from collections.abc import Collection, Sequence

from matplotlib.figure import Figure

from bench_pde.report.grouping import group_by_suite
from bench_pde.report.study_page import study_pages
from bench_pde.results.record import Record


def study_figures(
    records: Sequence[Record], case: str, models: Collection[str]
) -> dict[str, Figure]:
    """Return each study's figure of one case by the study's name, from the records of one suite.

    The figures show the models with the labels `models`, or all models if there are no labels.
    """
    figures = {}
    for suite in group_by_suite(records):
        rows = [row for row in suite.measured_on(case) if not models or row.model in models]
        for name, page in study_pages(suite).items():
            if figure := page.paper_figure(rows):
                figures[name] = figure
    return figures
