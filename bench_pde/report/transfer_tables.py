"""The table of transfers: each model's error on another grid or case than it was fitted on."""

import statistics

import pandas as pd

from bench_pde.report import formats
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import model_order

TRANSFER_TITLE = "Transfers"
TRANSFER_NOTE = (
    "MRH¹ of a model that was fitted on one case, and scored with no further training on another "
    "grid or case. n/a: the model cannot take that input."
)


def _cell(row: Row, name: str) -> str:
    scores = [record.transfers[name].metrics for record in row.records if name in record.transfers]
    errors = [metrics.mrh1 for metrics in scores if metrics]
    return formats.error(statistics.fmean(errors)) if len(errors) == len(scores) else "n/a"


def transfer_tables(suite: SuiteRows) -> dict[str, pd.DataFrame]:
    """For each transfer: models, by the case that they were fitted on."""
    lines: dict[str, dict[str, dict[str, str]]] = {}
    for row in sorted((row for row in suite.rows if not row.flaw), key=model_order):
        for name, target in (row.records[0].transfers if row.records else {}).items():
            where = (
                f"{target.case} at {target.cells} cells"
                if target.case != row.case
                else f"{target.cells} cells"
            )
            line = lines.setdefault(f"{name}: to {where}", {}).setdefault(
                row.label, {"Model": row.label}
            )
            line[row.case] = _cell(row, name)
    frames = {title: pd.DataFrame(list(found.values())) for title, found in sorted(lines.items())}
    return {
        title: frame[["Model", *(case for case in suite.cases if case in frame)]].fillna(
            formats.UNKNOWN
        )
        for title, frame in frames.items()
    }
