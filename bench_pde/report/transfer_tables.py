"""The tables of transfers: each model's error on another grid or case than it was trained on."""

import statistics
from collections.abc import Iterable

from bench_pde.report import formats
from bench_pde.report.error_table import models_of
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import Line, Table

TRANSFER_NOTE = (
    "Each model was trained on the case that heads the column, and then scored on another grid or "
    "case with no further training. The tables give its MRH¹ there. n/a means that the model "
    "cannot take that input."
)


def transfer_errors(row: Row) -> dict[str, float | None]:
    """Return the mean MRH1 over seeds for each transfer, or None if the model cannot take it."""
    errors: dict[str, float | None] = {}
    for name in row.records[0].transfers if row.records and not row.flaw else ():
        scores = [
            record.transfers[name].metrics for record in row.records if name in record.transfers
        ]
        known = [metrics.mrh1 for metrics in scores if metrics]
        errors[name] = statistics.fmean(known) if len(known) == len(scores) else None
    return errors


def transfer_tables(suite: SuiteRows, rows: Iterable[Row]) -> list[Table]:
    """Return a table for each transfer, with the models by the case that they were trained on."""
    tables: dict[str, dict[str, Line]] = {}
    for label, by_case in models_of(suite, rows).items():
        for case, row in by_case.items():
            for name, error in transfer_errors(row).items():
                target = row.records[0].transfers[name]
                other_case = f"on {target.case} " if target.case != case else ""
                title = (
                    f"Trained at {suite.protocol.cells} cells, tested {other_case}at "
                    f"{target.cells} (the transfer {name})"
                )
                lines = tables.setdefault(title, {})
                line = lines.setdefault(label, Line({"Model": label}))
                line.cells[case] = "n/a" if error is None else formats.error(error)
    order = ("Model", *suite.cases)
    return [Table(title, [*tables[title].values()], order=order) for title in sorted(tables)]
