"""The tables of transfers: each model's error on another grid or case than it was trained on."""

import statistics
from collections.abc import Iterable, Sequence

from bench_pde.report import formats
from bench_pde.report.csv_table import mean_study_columns
from bench_pde.report.error_table import models_of
from bench_pde.report.rows import MeasuredRow, Row
from bench_pde.report.study_page import StudyPage, study_section
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Line, Section, Table
from bench_pde.results.floors import SMALLEST_ERROR
from bench_pde.studies.transfers.stored import column_name, scores_of

NOTE = (
    "Each model was trained on the case that heads the column, and then scored on another grid or "
    "case with no further training. The tables give its MRH¹ there. n/a means that the model "
    "cannot take that input."
)


def _errors(row: Row) -> dict[str, float | None]:
    """Return the mean MRH1 over seeds for each transfer, or None if the model cannot take it."""
    if not isinstance(row, MeasuredRow) or row.flaw:
        return {}
    means = mean_study_columns(row)
    return {name: means[column_name(name)] for name in scores_of(row.records[0])}


def _title(suite: SuiteRows, row: MeasuredRow, name: str) -> str:
    """Return the title of the table that holds the row's error on the transfer `name`."""
    target = scores_of(row.records[0])[name]
    other_case = f"on {target.case} " if target.case != row.case else ""
    return (
        f"Trained at {suite.protocol.cells} cells, tested {other_case}at {target.cells} "
        f"(the transfer {name})"
    )


def _tables(suite: SuiteRows, rows: Iterable[Row]) -> list[Table]:
    """Return a table for each transfer, with the models by the case that they were trained on."""
    tables: dict[str, dict[str, Line]] = {}
    for label, by_case in models_of(suite, rows).items():
        for row in (row for row in by_case.values() if isinstance(row, MeasuredRow)):
            for name, error in _errors(row).items():
                lines = tables.setdefault(_title(suite, row, name), {})
                line = lines.setdefault(label, Line({"Model": label}))
                line.cells[row.case] = "n/a" if error is None else formats.error(error)
    order = ("Model", *suite.cases)
    return [Table(title, [*tables[title].values()], order=order) for title in sorted(tables)]


class Page(StudyPage):
    """The page gives each model's error on another grid or case than it was trained on."""

    def section(self, *, with_pictures: bool) -> Section:
        return study_section("Transfers", NOTE, _tables(self.suite, self.suite.rows))

    def paper_tables(self, rows: Sequence[Row], metrics: Sequence[str]) -> list[tuple[Table, str]]:
        caption = "MRH¹ with no further training, by the case of the training."
        return [(table, f"{table.title}. {caption}") for table in _tables(self.suite, rows)]

    def printed_cells(self, rows: Sequence[Row]) -> dict[str, str]:
        by_case = [_errors(row) for row in rows]
        cells = {}
        for name in dict.fromkeys(name for errors in by_case for name in errors):
            errors = (errors.get(name) for errors in by_case)
            known = [max(error, SMALLEST_ERROR) for error in errors if error is not None]
            mean = formats.error(statistics.geometric_mean(known)) if known else "n/a"
            cells[f"mrh1 on\n{name}"] = mean
        return cells
