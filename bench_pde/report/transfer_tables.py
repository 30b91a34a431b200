"""The tables of transfers: each model's error on another grid or case than it was fitted on."""

import statistics

from bench_pde.report import formats, terms
from bench_pde.report.budgets import budget
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import Line, Table, model_order

TRANSFER_TITLE = "Transfers"
TRANSFER_NOTE = (
    "MRH¹ of a model that was fitted on one case, and scored with no further training on another "
    "grid or case. n/a: the model cannot take that input."
)


def _cell(row: Row, name: str) -> str:
    scores = [record.transfers[name].metrics for record in row.records if name in record.transfers]
    errors = [metrics.mrh1 for metrics in scores if metrics]
    return formats.error(statistics.fmean(errors)) if len(errors) == len(scores) else "n/a"


def transfer_tables(suite: SuiteRows) -> list[Table]:
    """For each transfer: models, by the case that they were fitted on."""
    tables: dict[str, dict[str, Line]] = {}
    for row in sorted((row for row in suite.rows if not row.flaw), key=model_order):
        for name, target in (row.records[0].transfers if row.records else {}).items():
            where = (
                f"{target.case} at " if target.case != row.case else ""
            ) + f"{target.cells} cells"
            lines = tables.setdefault(f"{name}: to {where}", {})
            cells = {"Model": row.label} | budget(suite, [row])
            line = lines.setdefault(row.label, Line(cells, row.model, row.track))
            line.cells[row.case] = _cell(row, name)
    order = ("Model", *suite.cases, *terms.BUDGET)
    return [Table(title, [*tables[title].values()], order=order) for title in sorted(tables)]
