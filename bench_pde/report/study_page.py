"""The interface through which a study adds to the leaderboard."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bench_pde.report.rows import Row
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Fact, Facts, Section, SectionPart, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class StudyPage:
    """One study's part of one suite's page. Each study's module `page` has a subclass `Page`."""

    suite: SuiteRows

    def section(self, *, with_pictures: bool) -> Section:
        """Return the study's section of the page. A section without blocks is not shown."""
        raise NotImplementedError

    def finding(self) -> list[Fact]:
        """Return the facts that head the page if the suite has this study's finding."""
        return []

    def downloads(self) -> dict[str, str]:
        """Return the text of each CSV file that the page offers, by what the file holds.

        The last word of a key, such as "the costs of means", goes into the file's name.
        """
        return {}

    def paper_tables(self, rows: Sequence[Row], metrics: Sequence[str]) -> list[tuple[Table, str]]:
        """Return the study's tables for a paper with their captions, for these rows and metrics."""
        return []

    def paper_figure(self, rows: Sequence[Row]) -> "Figure | None":
        """Return the figure that the command `plot` saves for these rows of one case, if any."""
        return None

    def derived_rows(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows that ran for this study alone, as variants of these rows."""
        return []

    def printed_tables(self, rows: Sequence[Row]) -> list[Table]:
        """Return the tables that a run prints at its end, if it has made these rows."""
        return []

    def printed_cells(self, rows: Sequence[Row]) -> dict[str, str]:
        """Return further columns for a model's line in a run's summary, from the model's rows."""
        return {}

    def heading_note(self, row: Row) -> str:
        """Return a few words to put below the name of the row's model in the table of errors."""
        return ""

    def variant_note(self, row: Row) -> str:
        """Return a sentence on how the row's model differs from the built-in that it varies."""
        return ""


@functools.lru_cache(maxsize=32)
def study_pages(suite: SuiteRows) -> dict[str, StudyPage]:
    """Return the part of the page of each study that the suite uses, by the study's name."""
    return {study.name: study.module("page").Page(suite) for study in suite.studies}


def study_section(
    title: str, note: str, blocks: Sequence[SectionPart], legend: dict[str, str] | None = None
) -> Section:
    """Return a section with a note, the first block, a legend of terms, and the other blocks.

    If there are no blocks, the section is empty.
    """
    if not blocks:
        return Section(title, [])
    return Section(title, [note, blocks[0], Facts.of(legend or {}), *blocks[1:]])
