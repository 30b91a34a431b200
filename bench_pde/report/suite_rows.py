"""The rows of one suite, with the floors and the published figures that they are compared with."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from bench_pde.data.suites import TRACKS, Protocol, Suite
from bench_pde.models.options import label_order
from bench_pde.report.rows import QUOTED, MeasuredRow, PublishedRow, Row
from bench_pde.report.terms import Publication
from bench_pde.results.floors import LARGEST_FLOOR, NEAR_FLOOR, REFERENCE_METRICS, times_the_floor
from bench_pde.results.scores import METRICS
from bench_pde.study_list import Study


@dataclass(frozen=True, eq=False)
class SuiteRows:
    """All that the leaderboard knows of one suite's cases in one dimension."""

    name: str
    dimension: int
    label: str
    """The suite's name for a reader, with "(on cubes)" or "(on squares)" if it has run on both."""
    protocol: Protocol
    rows: list[Row]
    floors: dict[str, dict[str, float]]
    """For each case, the solver's own error in each metric against the reference."""
    finding: str
    """The name of the finding that the suite's page gives."""
    studies: Sequence[Study]
    """The studies that the suite's records or its finding use."""
    study_rows: Sequence[MeasuredRow]
    """The rows of the jobs that ran for a study alone. They have no rank, and are not in `rows`."""
    builtin: Suite | None = None
    """The built-in suite, if the rows are on its data."""
    is_namesake: bool = False
    """Whether it is a user's suite that has the name of a built-in suite."""

    @property
    def cells_text(self) -> str:
        """The size of the grid for a caption, such as "320 cells" or "40³ cells"."""
        return f"{self.protocol.cells}{'³' if self.dimension == 3 else ''} cells"

    @property
    def question(self) -> str:
        """The question that a built-in suite answers, or "" for a user's suite."""
        return self.builtin.question if self.builtin else ""

    @cached_property
    def publication(self) -> Publication | None:
        """The paper from which the suite's published rows are copied."""
        return next((row.publication for row in self.rows if isinstance(row, PublishedRow)), None)

    @property
    def paper_networks(self) -> list[str]:
        """The models to which the suite gives the paper's full training, which needs a GPU."""
        return self.builtin.needs_gpu if self.builtin and self.publication else []

    def has_reduced_training(self, row: Row) -> bool:
        """Return whether a network saw fewer samples in all than the published protocol has."""
        if not (self.builtin and self.publication) or row.published:
            return False
        if row.shortened:
            return True
        if (seen := row.samples_seen) is None:
            return False
        samples = self.protocol.samples.train
        if row.model in self.paper_networks:
            samples = self.builtin.options.get(row.model, {}).get("train_samples", samples)
        return bool(seen < self.builtin.training["epochs"] * samples)

    @property
    def ordered_rows(self) -> list[Row]:
        """The rows by case, then by track, and then by name."""

        def order(row: Row) -> tuple[object, ...]:
            return TRACKS.index(row.track), row.published, row.shortened, label_order(row.model)

        return [row for case in self.cases for row in sorted(self.rows_of(case), key=order)]

    @property
    def cases(self) -> list[str]:
        """The suite's cases, and then any others that have rows."""
        others = sorted({row.case for row in self.rows} - set(self.protocol.cases))
        return [*self.protocol.cases, *others]

    @cached_property
    def _by_case(self) -> dict[str, list[Row]]:
        by_case = defaultdict(list)
        for row in self.rows:
            by_case[row.case].append(row)
        return by_case

    def rows_of(self, case: str) -> list[Row]:
        """Return all rows of one case, whether measured, public or published."""
        return self._by_case.get(case, [])

    def measured_on(self, case: str) -> list[MeasuredRow]:
        """Return the rows of one case that come from records in this results directory."""
        return [row for row in self.rows_of(case) if isinstance(row, MeasuredRow)]

    @property
    def measured(self) -> list[MeasuredRow]:
        """The rows that come from records in this results directory."""
        return [row for row in self.rows if isinstance(row, MeasuredRow)]

    def on_cases(self, cases: list[str]) -> "SuiteRows":
        """Return a copy of the suite whose protocol has only these cases, for ranking on them."""
        return replace(self, protocol=self.protocol.model_copy(update={"cases": cases}))

    @property
    def metrics(self) -> list[str]:
        """The names of the errors that the suite's tables show, starting with the main one."""
        if self.protocol.reference_cells:
            return [*METRICS]
        has_quoted = any(QUOTED in row.scores for row in self.rows)
        return [QUOTED, *METRICS[:2]] if has_quoted else [*METRICS[:2]]

    def times_the_floor(self, row: Row, norm: str) -> float | None:
        """Return the row's error against the reference, as a multiple of the floor in this norm.

        Return None if the row has a flaw or the case has no floor. A published row also gives None,
        since its samples have another floor.
        """
        if row.flaw or row.published or row.case not in self.floors:
            return None
        metric = REFERENCE_METRICS[norm]
        return times_the_floor(row.scores[metric].mean, self.floors[row.case][metric])

    def reaches_floor(self, row: Row, norm: str) -> bool:
        """Return whether the row's error against the reference is within 5 % of the floor."""
        return (self.times_the_floor(row, norm) or math.inf) <= NEAR_FLOOR

    def has_too_large_floor(self, case: str) -> bool:
        """Return whether the solver is so inaccurate on a case that matching it shows nothing."""
        floors = self.floors.get(case, {})
        return any(floors.get(metric, 0) > LARGEST_FLOOR for metric in REFERENCE_METRICS.values())

    def is_as_accurate_as_solver(self, row: Row) -> bool:
        """Return whether the row reaches the H1 and the L2 floor, and neither is too large."""
        if self.has_too_large_floor(row.case):
            return False
        return all(self.reaches_floor(row, norm) for norm in REFERENCE_METRICS)
