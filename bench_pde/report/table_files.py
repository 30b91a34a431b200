"""A choice of the board's rows as one file for other programs: CSV, or LaTeX for a paper."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bench_pde.errors import UsageError, choose
from bench_pde.report.csv_table import render_csv
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.latex_table import render_latex
from bench_pde.report.rows import Row
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.results.record import Record
from bench_pde.system.files import digest, write_text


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


def _with_checksum(path: Path, text: str) -> str:
    """Return a table with the proof that we wrote it under this name. CSV has no comments."""
    checksum = digest([path.name, text])
    if path.suffix.lower() == ".tex":
        return f"{text}% Checksum: {checksum}\n"
    header, *lines = text.removesuffix("\n").split("\n")
    return f"{header},checksum\n" + "".join(f"{line},{checksum}\n" for line in lines)


def _is_unedited(path: Path) -> bool:
    text = path.read_text("utf-8", "replace")
    if path.suffix.lower() == ".tex":
        table = text.rpartition("% Checksum: ")[0]
    else:
        table = "".join(f"{line.rpartition(',')[0]}\n" for line in text.split("\n")[:-1])
    return text == _with_checksum(path, table)


def require_table_file(path: Path, *, replace: bool) -> str:
    """Return the file's type. Refuse to overwrite anything but an unedited table of ours."""
    kind = choose("file type", path.suffix, (".csv", ".tex"))
    if not replace and path.exists() and path.stat().st_size and not _is_unedited(path):
        raise UsageError(
            f"{path} exists, and has no checksum to show that it is an unedited table of this "
            "command. Choose another name, or pass --replace to overwrite it."
        )
    return kind


def write_table(path: Path, records: Sequence[Record], choice: Choice, *, replace: bool) -> None:
    if not (rows := _chosen(group_by_suite(records), choice)):
        raise UsageError("there is no row on test samples to write")
    known = (metric for suite in rows for metric in suite.metrics)
    metrics = _named("metric", choice.metrics, known) if choice.metrics else []
    if require_table_file(path, replace=replace) == ".tex":
        text = render_latex(rows, metrics, has_all_models=not choice.models)
    else:
        text = render_csv(rows, metrics)
    write_text(path, _with_checksum(path, text))
