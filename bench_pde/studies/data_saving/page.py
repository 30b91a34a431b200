"""The comparison of a network that has fewer samples on finer levels with a control."""

import math
from collections import defaultdict
from dataclasses import astuple, dataclass

from bench_pde.report import formats
from bench_pde.report.cards import base_model
from bench_pde.report.ranking import ranks
from bench_pde.report.rows import Row
from bench_pde.report.study_page import StudyPage, study_section
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Fact, Line, Section, Table

TITLE = "Do levels save data?"
MULTILEVEL_DATA, FINE_DATA = "coarse and fine samples", "fine samples alone"
NOTE = (
    "A level is one of the nested grids. In multilevel training, each finer level has half the "
    "samples of the level below. The control is the same network, with all its samples solved on "
    "the finest grid, and its data costs as much as the multilevel data. A solve is charged in "
    "proportion to its cells. The multilevel network and the control also differ in their number "
    "of epochs. A ratio above 1 means that multilevel training is worse."
)
# Sample counts are whole numbers, so costs within this share of each other count as equal.
EQUAL_COST = 0.05


@dataclass(frozen=True)
class Pair:
    """A network on multilevel data, and the same network on fine samples of equal cost."""

    multilevel: Row
    control: Row
    verdict: str

    @property
    def ratio(self) -> float:
        """The error with multilevel data, divided by the error of the control."""
        return self.multilevel.mrh1 / self.control.mrh1


def _spent(row: Row) -> float:
    """Return what the row's training data really cost, in full solves."""
    return row.cost("full_solves_spent") or 0


def _pair(suite: SuiteRows, multilevel: Row, control: Row) -> Pair:
    """Pair two rows, with a verdict on whether the first is better, worse or within the noise."""
    own, other = ranks(suite, [multilevel, control], "mrh1")
    verdict = "within the noise" if own == other else "better" if own < other else "worse"
    return Pair(multilevel, control, verdict)


def _pairs(suite: SuiteRows) -> list[Pair]:
    """Pair each row that has `decay` with every row of its network that has data of equal cost."""
    rows = [row for row in suite.measured if row.is_contender]
    return [
        _pair(suite, row, control)
        for row in rows
        if row.decays
        for control in rows
        if (control.case, control.decays) == (row.case, False)
        and control.records[0].hashes.adapter == row.records[0].hashes.adapter
        and math.isclose(_spent(control), _spent(row), rel_tol=EQUAL_COST)
    ]


def tables(suite: SuiteRows) -> list[Table]:
    """Return a table for each pair of models, with a line for each case."""
    lines: dict[str, list[Line]] = defaultdict(list)
    for pair in _pairs(suite):
        cells = {
            "Case": pair.control.case,
            "Cost of the data (solves)": formats.count(_spent(pair.multilevel)),
            "MRH¹, multilevel": formats.score(*astuple(pair.multilevel.scores["mrh1"])),
            "MRH¹, control": formats.score(*astuple(pair.control.scores["mrh1"])),
            "Ratio": f"{pair.ratio:.2f}",
            "Multilevel training is": pair.verdict,
        }
        title = (
            f"{pair.multilevel.label} on multilevel data, against the control "
            f"{pair.control.label} on {FINE_DATA}"
        )
        lines[title].append(Line(cells))
    return [Table(title, by_case) for title, by_case in lines.items()]


def _finding(suite: SuiteRows) -> list[Fact]:
    """Return a fact for each network, on how often and by how much multilevel data helps it."""
    by_network = defaultdict(list)
    for pair in _pairs(suite):
        by_network[base_model(suite, pair.multilevel)].append(pair)
    facts = []
    for network, pairs in by_network.items():
        ratios = sorted(pair.ratio for pair in pairs)
        span = " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (ratios[0], ratios[-1])))
        better = sum(pair.verdict == "better" for pair in pairs)
        text = (
            f"{better} of {len(pairs)}. Multilevel data consists mostly of coarse samples. At "
            f"{suite.cells_text}, a network that is trained on such data has {span} "
            "times the MRH¹ of one that is trained on fine samples of the same total cost."
        )
        facts.append(Fact(f"Cases on which {network} gains from multilevel data", text))
    return facts or [Fact("Not known", "No network has a control of equal data cost yet.")]


class Page(StudyPage):
    """The page compares each network that has the option `decay` with the same network on fine
    samples of equal cost. The finding counts the cases on which `decay` is better.
    """

    def section(self, *, with_pictures: bool) -> Section:
        return study_section(TITLE, NOTE, tables(self.suite))

    def finding(self) -> list[Fact]:
        return _finding(self.suite)

    def heading_note(self, row: Row) -> str:
        if self.suite.finding != "levels" or row.published or row.track == "solver":
            return ""
        return MULTILEVEL_DATA if row.decays else FINE_DATA

    def variant_note(self, row: Row) -> str:
        if self.suite.finding != "levels":
            return ""
        return "Here it has a few training samples, all on the finest level."
