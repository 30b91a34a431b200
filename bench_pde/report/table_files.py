"""Writing chosen rows of the leaderboard into one file, as CSV or as LaTeX for a paper."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bench_pde.errors import UsageError, choose
from bench_pde.report.csv_table import render_csv
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.latex_table import render_latex
from bench_pde.report.rows import Row
from bench_pde.report.study_page import study_pages
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.results.record import Record
from bench_pde.system.files import digest, write_text


@dataclass(frozen=True)
class Choice:
    """The suites, cases, models and metrics to write. An empty list means all of them."""

    suites: Sequence[str] = ()
    cases: Sequence[str] = ()
    models: Sequence[str] = ()
    metrics: Sequence[str] = ()


def _named(kind: str, wanted: Sequence[str], valid: Iterable[str]) -> list[str]:
    """Return the `valid` names that `wanted` chooses, or all of them if it is empty.

    An unknown name raises UsageError, which calls it a `kind`, such as a case.
    """
    names = list(dict.fromkeys(valid))
    return list(dict.fromkeys(choose(kind, name, names) for name in wanted)) or names


def _chosen(all_suites: list[SuiteRows], choice: Choice) -> dict[SuiteRows, list[Row]]:
    """Return the chosen rows of each suite that has any, ordered by case and then by track."""
    names = _named("suite", choice.suites, (suite.name for suite in all_suites))
    suites = [suite for suite in all_suites if suite.name in names]
    cases = _named("case", choice.cases, (row.case for suite in suites for row in suite.rows))
    rows = {suite: [row for row in suite.ordered_rows if row.case in cases] for suite in suites}
    models = _named("model", choice.models, (row.model for kept in rows.values() for row in kept))
    rows = {suite: [row for row in kept if row.model in models] for suite, kept in rows.items()}
    return {suite: kept for suite, kept in rows.items() if kept}


def _with_derived(suite: SuiteRows, rows: list[Row]) -> list[Row]:
    """Return these rows, followed by the variants of them that ran for a study."""
    pages = study_pages(suite).values()
    return [*rows, *(row for page in pages for row in page.derived_rows(rows))]


def _with_checksum(path: Path, text: str) -> str:
    """Return a table's text with a checksum, which shows that we wrote it under this file name.

    The checksum is a comment in LaTeX, and a last column in CSV.
    """
    checksum = digest([path.name, text])
    if path.suffix.lower() == ".tex":
        return f"{text}% Checksum: {checksum}\n"
    header, *lines = text.removesuffix("\n").split("\n")
    return f"{header},checksum\n" + "".join(f"{line},{checksum}\n" for line in lines)


def _is_unedited(path: Path) -> bool:
    """Return whether the file is a table that we wrote, and whose checksum still matches."""
    text = path.read_text("utf-8", "replace")
    if path.suffix.lower() == ".tex":
        table = text.rpartition("% Checksum: ")[0]
    else:
        table = "".join(f"{line.rpartition(',')[0]}\n" for line in text.split("\n")[:-1])
    return text == _with_checksum(path, table)


def require_table_file(path: Path, *, replace: bool) -> str:
    """Return the file's extension, or raise UsageError if the table may not be written there.

    Unless `replace` is set, only an unedited table of this command may be overwritten.
    """
    kind = choose("file type", path.suffix, (".csv", ".tex"))
    if not replace and path.exists() and path.stat().st_size and not _is_unedited(path):
        raise UsageError(
            f"{path} exists, and has no checksum to show that it is an unedited table of this "
            "command. Choose another name, or pass --replace to overwrite it."
        )
    return kind


def write_table(path: Path, records: Sequence[Record], choice: Choice, *, replace: bool) -> None:
    """Write the chosen rows of the records into a .csv or a .tex file."""
    if not (rows := _chosen(group_by_suite(records), choice)):
        raise UsageError("there is no row on test samples to write")
    known = (metric for suite in rows for metric in suite.metrics)
    metrics = _named("metric", choice.metrics, known) if choice.metrics else []
    if require_table_file(path, replace=replace) == ".tex":
        text = render_latex(rows, metrics, has_all_models=not choice.models)
    else:
        text = render_csv({s: _with_derived(s, kept) for s, kept in rows.items()}, metrics)
    write_text(path, _with_checksum(path, text))
