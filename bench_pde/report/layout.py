"""The content of a suite's page, section by section. Markdown and HTML show the same sections."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence

from bench_pde.report import budgets, formats, literature, terms
from bench_pde.report.cards import problem_summaries, what_it_is
from bench_pde.report.drawing import cost_figure
from bench_pde.report.error_table import any_row, models_of
from bench_pde.report.findings import advice, finding
from bench_pde.report.ranking import on_cases_run
from bench_pde.report.ranking_table import ranking, unranked
from bench_pde.report.row_details import remark
from bench_pde.report.study_page import study_pages
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import (
    Fact,
    Facts,
    Figure,
    Line,
    Link,
    Paragraph,
    Section,
    Table,
)

TITLE = "bench_pde leaderboard"
DEFINITIONS = Section("Definitions", [Facts.of(terms.DEFINITIONS)])
# Where cases have equally many rows, the first of these stands for its suite.
PREFERRED_CASES = ("cookie-variable-32", "threshold-4096", "uniform-100")


def _nodes(cells: int) -> str:
    """Return the number of nodes of a cube with this number of cells along each side, as text."""
    return f"{(cells + 1) ** 3:,} nodes"


class SuitePage:
    """The content of one suite's page. Each part is computed once, as the plots are slow."""

    def __init__(self, suite: SuiteRows, *, with_pictures: bool) -> None:
        self.suite, self._with_pictures = suite, with_pictures
        self.models = models_of(suite, suite.rows)
        self.cases = [case for case in suite.cases if suite.measured_on(case)]
        self._ranked = on_cases_run(suite)

    @property
    def title(self) -> str:
        return f"Suite {self.suite.label}" + (
            f": {self.suite.question}" if self.suite.question else ""
        )

    @property
    def introduction(self) -> Paragraph:
        """Two sentences that say what the first table shows."""
        suite = self.suite
        cases = formats.counted(len(self.cases), "case")
        task = (
            "the solution of a parametric PDE" if suite.protocol.solver else "an imported data set"
        )
        task += " in three dimensions" if suite.dimension == 3 else ""
        start = (
            f"Each model predicts {task}, and the table gives its test error (lower is better). "
        )
        if not (paper := suite.publication):
            return Paragraph([f"{start}It shows {cases} of the suite {suite.name}."])
        link = Link(paper.title, paper.address)
        return Paragraph([f"{start}The {cases} and the published errors are from ", link, "."])

    @property
    def setting(self) -> str:
        """A paragraph on the suite's grids and its numbers of samples."""
        protocol, finer = self.suite.protocol, self.suite.protocol.reference_cells
        samples = protocol.samples
        size, finer_size = f"{protocol.cells} cells a side", f"{finer} cells"
        if self.suite.dimension == 3:
            size = f"{protocol.cells} cells along each side of a cube ({_nodes(protocol.cells)})"
            finer_size += f" ({_nodes(finer or 0)})"
        grids = f"The grid has {size}, with no reference on a finer grid."
        if finer:
            grids = (
                f"MRH¹ and MRL² compare a prediction with the solver's solution on the same grid, "
                f"which has {size}. The solver's own error is measured against a finer solution "
                f"with {finer_size}, called the reference."
            )
        text = (
            f"{grids} Each case has up to {samples.train:,} training samples, and "
            f"{samples.test:,} test samples."
        )
        if self.suite.is_namesake:
            text += " This is a user's own suite, not the built-in suite of that name."
        return text

    @functools.cached_property
    def finding(self) -> list[Fact]:
        """The facts of the suite's finding, for the cases that have been run."""
        return finding(self._ranked)

    @functools.cached_property
    def figures(self) -> dict[str, Figure]:
        """The plot of error against cost for each case that has one."""
        drawn = {case: cost_figure(self.suite, case) for case in self.cases if self._with_pictures}
        return {case: figure for case, figure in drawn.items() if figure}

    @property
    def leading_case(self) -> str:
        """The case whose plot stands for the suite, which is one with the most rows."""

        def order(case: str) -> tuple[int, int]:
            timed = sum(not row.published for row in self.suite.rows_of(case))
            return -timed, (*PREFERRED_CASES, case).index(case)

        return min(self.cases, key=order)

    def ranking(self, most: int | None = None) -> Section:
        """Return the section with the ranks, limited to `most` models in each track."""
        rule = terms.RANKING
        if not self.suite.floors:
            rule = "This data has no reference solution, so models rank by their mean MRH¹ alone."
        if (cases := self._ranked.protocol.cases) != self.suite.protocol.cases:
            rule = (
                "No model has run on all cases of the suite, so the ranks are for "
                f"{formats.listed(cases)}. {rule}"
            )
        table = ranking(self._ranked, most)
        return Section("Ranking", [rule if table.lines else "", table, unranked(self._ranked)])

    @functools.cached_property
    def studies(self) -> list[Section]:
        """The sections of the studies that the suite has results for."""
        pages = study_pages(self.suite).values()
        sections = (page.section(with_pictures=self._with_pictures) for page in pages)
        return [section for section in sections if section.blocks]

    def _model_table(self) -> Table:
        """Return the table that describes each model, with its size, training and tuning."""
        lines = [
            Line(
                {"Model": label, "What it is": what_it_is(self.suite, any_row(rows))}
                | budgets.budget([*rows.values()])
            )
            for label, rows in self.models.items()
            if not any_row(rows).published
        ]
        return Table("", lines, budgets.NOTE)

    def _notes(self) -> list[Fact]:
        """Return each remark on a measured row, once for all the cases to which it applies."""
        cases = defaultdict(list)
        for row in self.suite.measured:
            if text := remark(row):
                cases[row.label, text].append(row.case)
        return [
            Fact(
                label
                if its_cases == sorted(self.cases)
                else f"{label} on {formats.listed(its_cases)}",
                text,
            )
            for (label, text), its_cases in sorted(cases.items())
        ]

    @functools.cached_property
    def appendix(self) -> list[Section]:
        """The sections at the end of the page, which the interactive page folds away."""
        problems = [Fact(*pair) for pair in problem_summaries(self.suite).items()]
        tables = {
            "Which method to use": advice(self.suite),
            "The models and their training": self._model_table(),
            "Against papers on neural operators": literature.beside_operator_papers(self.suite),
        }
        lists = {"The problems": problems, "Notes on single rows": self._notes()}
        return [
            *(Section(title, [table]) for title, table in tables.items() if table.lines),
            *(Section(title, [Facts(facts)]) for title, facts in lists.items() if facts),
        ]


def other_suites(pages: Sequence[SuitePage], address: Callable[[SuiteRows], str]) -> Section:
    """Return a section that lists each suite with its question and its main findings.

    `address` gives the target of the link to a suite's page.
    """
    facts = [
        Fact(
            Link(page.suite.label, address(page.suite)),
            page.suite.question or page.setting,
            page.finding[:2],
        )
        for page in pages
    ]
    return Section("Other suites", [Facts(facts)] if facts else [])
