"""The tables of error by the number of training samples, and the finding that follows from them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from bench_pde.report import formats
from bench_pde.report.error_table import error_text
from bench_pde.report.rows import Row
from bench_pde.report.study_page import StudyPage, study_section
from bench_pde.report.tables import Fact, Line, Section, SectionPart, Table
from bench_pde.studies.scaling.curves import (
    EPOCHS,
    OPTIONS,
    ROUGHLY_STEPS,
    STEPS,
    TIME_LIMIT,
    Curve,
    curves_on,
)
from bench_pde.studies.scaling.plot import fit_text, scaling_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLE = "Error against training samples"
SLOPE, STEP_COUNT, KEPT_EQUAL = "Slope", "Steps", "Kept equal"
NOTE = (
    "Each model was trained from scratch on several numbers of samples. All trainings have the "
    "same validation samples, and are scored on the same test samples. The ranking uses only "
    "each model's ordinary training, whose error is in the first table of this page."
)
SLOPE_MEANING = (
    "A slope of \N{MINUS SIGN}0.5 means that four times as many samples halve the error, and a "
    "slope of 0 means that more samples do not help."
)
LEFT_OUT = (
    "The fit leaves out each number of samples at which a training failed, diverged or has another "
    "flaw, and then states how many points remain."
)
KEPT_EQUAL_MEANINGS = {
    STEPS: "All trainings of the model took the same number of optimiser steps, so a training on "
    "fewer samples had more epochs.",
    ROUGHLY_STEPS: "The epochs were adjusted to give each training the same number of optimiser "
    "steps, as nearly as whole epochs allow.",
    EPOCHS: "All trainings of the model had the same number of epochs, so a training on fewer "
    "samples took fewer steps.",
    TIME_LIMIT: "The trainings had the same limit on their time, so their steps may differ.",
    OPTIONS: "The model does not declare both epochs and a batch size, so all its options other "
    "than the number of samples stayed the same.",
}


def _column(count: int) -> str:
    return f"{count:,} sample{'s' if count != 1 else ''}"


def _line(curve: Curve, metric: str) -> Line:
    """Return a model's error for each number of samples, followed by its slope and its steps."""
    cells, spreads = {"Model": curve.ordinary.label}, {}
    for count, row in curve.rows.items():
        cells[_column(count)] = "failed (NaN)" if row.flaw == "NaN" else error_text(row, metric)
        if metric in row.scores and (std := row.scores[metric].std) is not None:
            spreads[_column(count)] = f"±{formats.scientific(std, 2)}"
    cells[SLOPE] = fit_text(curve, metric)
    cells[STEP_COUNT] = formats.span(curve.steps) or formats.UNKNOWN
    cells[KEPT_EQUAL] = curve.kept_equal
    return Line(cells, spreads=spreads)


def _table(curves: Sequence[Curve], metric: str) -> Table:
    """Return the table of one case in one metric, with a line for each curve."""
    counts = sorted({count for curve in curves for count in curve.rows})
    order = ("Model", *map(_column, counts), SLOPE, STEP_COUNT, KEPT_EQUAL)
    title = f"{formats.METRIC_TITLES[metric]} on {curves[0].ordinary.case}"
    return Table(title, [_line(curve, metric) for curve in curves], order=order)


def _legend(curves: Sequence[Curve]) -> dict[str, str]:
    """Return the meaning of the slope, and of each entry that the column "Kept equal" has."""
    used = {curve.kept_equal for curve in curves}
    legend = {
        SLOPE: f"A straight line is fitted to the errors on logarithmic axes. {SLOPE_MEANING}"
    }
    if any(row.flaw or row.diverged for curve in curves for row in curve.rows.values()):
        legend[SLOPE] += f" {LEFT_OUT}"
    legend |= {f"Equal {kind}": text for kind, text in KEPT_EQUAL_MEANINGS.items() if kind in used}
    if any(row.seeds > 1 for curve in curves for row in curve.rows.values()):
        legend["±"] = "The standard deviation over training seeds."
    return legend


class Page(StudyPage):
    """The page plots each model's error against its number of training samples.

    The finding gives the slope of each model.
    """

    def _curves(self, rows: Sequence[Row]) -> list[list[Curve]]:
        """Return the curves that belong to these ordinary rows, in one list for each case."""
        by_case = (
            [curve for curve in curves_on(self.suite, case) if curve.ordinary in rows]
            for case in self.suite.cases
        )
        return [curves for curves in by_case if curves]

    def section(self, *, with_pictures: bool) -> Section:
        by_case, metric = self._curves(self.suite.rows), self.suite.metrics[0]
        blocks: list[SectionPart] = []
        for curves in by_case:
            blocks.append(_table(curves, metric))
            if with_pictures and (figure := scaling_figure(self.suite, curves, metric)):
                blocks.append(figure)
        legend = _legend([curve for curves in by_case for curve in curves])
        return study_section(TITLE, NOTE, blocks, legend)

    def finding(self) -> list[Fact]:
        facts: list[Fact] = []
        metric = self.suite.metrics[0]
        for curves in self._curves(self.suite.rows):
            slopes = [(law.slope, c) for c in curves if (law := c.power_law(metric))]
            steepest_first = [curve for _, curve in sorted(slopes, key=lambda pair: pair[0])]
            if named := [f"{fit_text(c, metric)} for {c.ordinary.label}" for c in steepest_first]:
                label = f"Slope of error against training samples on {curves[0].ordinary.case}"
                text = f"{formats.listed(named, rest='further slopes')}."
                facts.append(Fact(label, text if facts else f"{text} {SLOPE_MEANING}"))
        return facts

    def paper_tables(self, rows: Sequence[Row], metrics: Sequence[str]) -> list[tuple[Table, str]]:
        # An error against the reference levels off at the floor, so it follows no power law.
        shown = [metric for metric in metrics if not metric.endswith("_ref")] or metrics
        captioned = []
        for curves in self._curves(rows):
            legend = " ".join(f"{term}: {text}" for term, text in _legend(curves).items())
            for table in (_table(curves, metric) for metric in shown):
                caption = f"{table.title}, by the number of training samples. {legend}"
                captioned.append((table, caption))
        return captioned

    def paper_figure(self, rows: Sequence[Row]) -> "Figure | None":
        from bench_pde.studies.scaling.picture import draw_scaling

        by_case = self._curves(rows)
        return draw_scaling(by_case[0], self.suite.metrics[0]) if by_case else None

    def derived_rows(self, rows: Sequence[Row]) -> list[Row]:
        curves = (curve for curves in self._curves(rows) for curve in curves)
        return [row for curve in curves for row in curve.rows.values() if row is not curve.ordinary]

    def printed_tables(self, rows: Sequence[Row]) -> list[Table]:
        tables = (_table(curves, self.suite.metrics[0]) for curves in self._curves(rows))
        return [replace(t, title=f"{t.title}, by the number of training samples:") for t in tables]
