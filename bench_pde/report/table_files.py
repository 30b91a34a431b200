"""A choice of the board's rows as one file for other programs: CSV, or LaTeX for a paper."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bench_pde.errors import UsageError, choose
from bench_pde.report.csv_table import CSV_START, render_csv
from bench_pde.report.latex_table import LATEX_START, render_latex
from bench_pde.report.rows import Row, SuiteRows, group_by_suite
from bench_pde.results.record import Record
from bench_pde.system.files import write_text


@dataclass(frozen=True)
class Choice:
    """An empty list means all."""

    suites: Sequence[str] = ()
    cases: Sequence[str] = ()
    models: Sequence[str] = ()
    metrics: Sequence[str] = ()


def _named(kind: str, wanted: Sequence[str], valid: Iterable[str]) -> list[str]:
    names = list(dict.fromkeys(valid))
    return list(dict.fromkeys(choose(kind, name, names) for name in wanted)) or names


def _chosen(every: list[SuiteRows], choice: Choice) -> dict[SuiteRows, list[Row]]:
    """By case, and then by track. Floors and costs stay those of the whole board."""
    names = _named("suite", choice.suites, (suite.name for suite in every))
    suites = [suite for suite in every if suite.name in names]
    cases = _named("case", choice.cases, (row.case for suite in suites for row in suite.rows))
    rows = {suite: [row for row in suite.ordered_rows if row.case in cases] for suite in suites}
    models = _named("model", choice.models, (row.model for some in rows.values() for row in some))
    rows = {suite: [row for row in some if row.model in models] for suite, some in rows.items()}
    return {suite: some for suite, some in rows.items() if some}


def require_table_file(path: Path, *, replace: bool) -> str:
    """The file's type. Refuses to overwrite anything but a table that was written so."""
    kind = choose("file type", path.suffix, (".csv", ".tex"))
    if path.exists() and not replace:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if (start := file.read(100)) and not start.startswith((LATEX_START, CSV_START)):
                raise UsageError(f"{path} exists; choose another name, or pass --replace")
    return kind


def write_table(path: Path, records: Sequence[Record], choice: Choice, *, replace: bool) -> None:
    if not (rows := _chosen(group_by_suite(records), choice)):
        raise UsageError("there is no row on test samples to write")
    known = (metric for suite in rows for metric in suite.metrics)
    metrics = _named("metric", choice.metrics, known) if choice.metrics else []
    if require_table_file(path, replace=replace) == ".tex":
        write_text(path, render_latex(rows, metrics, has_all_models=not choice.models))
        return
    write_text(path, render_csv(rows, metrics))
