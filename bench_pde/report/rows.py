"""Rows: the records of one model on one case, summarised over seeds."""

import csv
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from bench_pde.data.suites import TRACKS, FindingKind, Protocol, Suite, builtin_suite
from bench_pde.models.options import label_order
from bench_pde.report.terms import PUBLICATIONS, Publication
from bench_pde.results.floors import NEAR_FLOOR, REFERENCE_METRICS, times_the_floor
from bench_pde.results.record import METRICS, Record
from bench_pde.results.versions import (
    OTHER_DATA,
    UNCLEAR_DATA,
    data_flaw,
    is_one_experiment,
    is_one_model,
    latest_data,
    version_names,
)
from bench_pde.system.files import one_line

HEADLINE_SUITES = ("full", "hard")
# Only imported data has it.
QUOTED = "relative_l2"
OTHER_VERSION = "other version"


@dataclass(frozen=True)
class Score:
    mean: float
    std: float | None = None


@dataclass(frozen=True, eq=False)
class Row:
    """A measured row has records, and a published one has none."""

    case: str
    model: str
    track: str
    scores: dict[str, Score]
    records: list[Record] = field(default_factory=list)
    flaw: str | None = None
    """Why the row cannot be compared with the others."""
    repeats: int = 0
    """How many more seeds gave the scores of an earlier one. They are not among `records`."""
    public_seeds: int = 0
    """For a row from the summary of the public board, whose one record is only a stand-in."""
    cut_down: str = ""
    """The sizes in which a built-in is below its defaults."""
    publication: Publication | None = None
    version: str = ""
    """What sets it apart, if its model has other options or other code on another case."""

    @property
    def is_public(self) -> bool:
        return bool(self.public_seeds)

    @property
    def mrh1(self) -> float:
        return self.scores["mrh1"].mean

    @property
    def published(self) -> bool:
        return not self.records

    @property
    def shortened(self) -> bool:
        return any(record.shortened for record in self.records)

    @property
    def diverged(self) -> bool:
        return any(record.divergence for record in self.records)

    @property
    def self_reported(self) -> bool:
        return any(record.source == "predictions" for record in self.records)

    @property
    def is_contender(self) -> bool:
        return not (self.published or self.shortened or self.flaw)

    @property
    def origin(self) -> str:
        """Where the figures come from. It is empty for a complete run of the benchmark."""
        marks = {
            "published": self.published,
            "public": self.is_public,
            "shortened": self.shortened,
            "from predictions": self.self_reported,
        }
        return ", ".join(mark for mark, applies in marks.items() if applies)

    @property
    def label(self) -> str:
        if self.publication:
            return f"{self.publication.names[self.model]} (published)"
        marks = ", ".join(
            filter(None, [self.origin, self.version, self.cut_down and "reduced size"])
        )
        return f"{self.model} ({marks})" if marks else self.model

    @property
    def is_stochastic(self) -> bool:
        return self.seeds > 1 or self.records[0].stochastic

    @property
    def decays(self) -> bool:
        return any(record.options.get("decay") is True for record in self.records)

    @property
    def samples_seen(self) -> float | None:
        """The epochs times the training samples, or None for a model that has no epochs."""
        epochs = self.records[0].options.get("epochs")
        return epochs * (self.cost("train_samples") or 0) if isinstance(epochs, int) else None

    @property
    def trials(self) -> int | None:
        return max((r.trials for r in self.records if r.trials is not None), default=None)

    @property
    def seeds(self) -> int:
        return self.publication.runs if self.publication else self.public_seeds or len(self.records)

    @property
    def below_obstacle(self) -> float | None:
        """The greatest depth among its seeds."""
        depths = (record.below_obstacle for record in self.records)
        return max((depth for depth in depths if depth is not None), default=None)

    @property
    def hardware(self) -> str | None:
        """The machine of the first seed. Seconds are taken from the seeds that ran there."""
        if not self.records or self.is_public or self.records[0].status != "ok":
            return None
        stated = self.records[0].environment.hardware
        stated = stated and one_line(stated)
        return f"self-reported: {stated or 'not stated'}" if self.self_reported else stated

    @property
    def timed(self) -> list[Record]:
        first = self.records[0].environment.hardware if self.records else None
        return [r for r in self.records if r.environment.hardware == first and r.status == "ok"]

    def cost(self, name: str) -> float | None:
        """The median over seeds of one field of the records' cost."""
        values = [getattr(record.cost, name) for record in self.timed]
        return None if not values or None in values else float(statistics.median(values))


@dataclass(frozen=True, eq=False)
class SuiteRows:
    name: str
    protocol: Protocol
    rows: list[Row]
    floors: dict[str, dict[str, float]]
    finding: FindingKind
    builtin: Suite | None = None
    """The built-in suite, if the rows are on its data."""
    is_namesake: bool = False
    """Whether it is a user's suite that has the name of a built-in suite."""

    @property
    def question(self) -> str:
        return self.builtin.question if self.builtin else ""

    @cached_property
    def publication(self) -> Publication | None:
        return next((row.publication for row in self.rows if row.publication), None)

    @property
    def paper_networks(self) -> list[str]:
        """The models to which the suite gives the paper's full training, which needs a GPU."""
        return self.builtin.needs_gpu if self.builtin and self.publication else []

    def has_reduced_training(self, row: Row) -> bool:
        """Return whether a network saw fewer samples in all than the published protocol has."""
        if not (self.builtin and self.publication and row.records):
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
        found = defaultdict(list)
        for row in self.rows:
            found[row.case].append(row)
        return found

    def rows_of(self, case: str) -> list[Row]:
        return self._by_case.get(case, [])

    def on_cases(self, cases: list[str]) -> "SuiteRows":
        """Return the suite as if it had only these cases."""
        return replace(self, protocol=self.protocol.model_copy(update={"cases": cases}))

    @property
    def metrics(self) -> list[str]:
        if self.protocol.reference_cells:
            return [*METRICS]
        return [*([QUOTED] if any(QUOTED in row.scores for row in self.rows) else []), *METRICS[:2]]

    def times_the_floor(self, row: Row, norm: str) -> float | None:
        """Return None for a published row, since its samples have another floor."""
        if row.flaw or row.published or row.case not in self.floors:
            return None
        metric = REFERENCE_METRICS[norm]
        return times_the_floor(row.scores[metric].mean, self.floors[row.case][metric])

    def reaches_floor(self, row: Row, norm: str) -> bool:
        return (self.times_the_floor(row, norm) or math.inf) <= NEAR_FLOOR

    def is_as_accurate_as_solver(self, row: Row) -> bool:
        return all(self.reaches_floor(row, norm) for norm in REFERENCE_METRICS)


def distinct_seeds(records: Sequence[Record]) -> list[Record]:
    """Seeds with equal scores gave one and the same model, and their spread of 0 means nothing."""
    found: dict[object, Record] = {}
    for record in records:
        scores = record.metrics and tuple(f"{x:.10g}" for x in record.metrics.known().values())
        found.setdefault(scores or record.seed, record)
    return list(found.values())


def _row(every: list[Record], flaw: str | None) -> Row:
    records = distinct_seeds(every)
    first, scores = records[0], {}
    known = [record.scores for record in records if record.metrics]
    values = {metric: [one[metric] for one in known] for metric in (known or [{}])[0]}
    if failed := [record for record in records if record.status != "ok"]:
        flaw = "NaN" if "NaN" in (failed[0].error or "") else failed[0].status
    elif not all(math.isfinite(value) for column in values.values() for value in column):
        flaw = "NaN"
    else:
        flaw = flaw or next(filter(None, (record.disqualified for record in records)), None)
        for metric, column in values.items():
            spread = statistics.stdev(column) if len(column) > 1 else None
            scores[metric] = Score(statistics.fmean(column), spread)
    facts = (scores, records, flaw, len(every) - len(records))
    return Row(first.case, first.model, first.track, *facts, cut_down=first.cut_down)


def _published_rows(suite: str) -> list[Row]:
    scores: dict[tuple[str, str], dict[str, Score]] = defaultdict(dict)
    with Path(__file__).with_name("published.csv").open(encoding="utf-8") as file:
        for line in csv.DictReader(file):
            if line["suite"] == suite:
                score = Score(float(line["mean"]), float(line["std"]) if line["std"] else None)
                scores[line["case"], line["model"]][line["metric"]] = score
    return [
        Row(case, model, "learned", figures, publication=PUBLICATIONS[suite])
        for (case, model), figures in scores.items()
    ]


def _grouped(
    records: Iterable[Record], belong_together: Callable[[list[Record]], bool]
) -> list[list[Record]]:
    """Put each record into the first group to which it belongs, or else into a new group."""
    groups: list[list[Record]] = []
    for record in records:
        group = next((group for group in groups if belong_together([*group, record])), None)
        if group is None:
            groups.append([record])
        else:
            group.append(record)
    return groups


def _with_versions(rows: list[Row]) -> list[Row]:
    """Name the versions of each model whose code or options are not the same on all cases."""
    by_model = defaultdict(list)
    for row in rows:
        if row.scores and row.flaw not in (OTHER_DATA, OTHER_VERSION, UNCLEAR_DATA):
            by_model[row.model, row.origin].append(row.records[0])
    names: dict[int, str] = {}
    for records in by_model.values():
        if len(versions := _grouped(records, is_one_model)) > 1:
            named = zip(versions, version_names([group[0] for group in versions]), strict=True)
            names |= {id(record): name for group, name in named for record in group}
    return [replace(row, version=names.get(id(row.records[0]), "")) for row in rows]


def _measured_rows(records: list[Record], data_hashes: dict[str, set[str]]) -> list[Row]:
    spelling: dict[str, str] = {}
    by_row = defaultdict(list)
    for record in records:
        model = spelling.setdefault(record.label.casefold(), record.label)
        by_row[record.case, model].append(record.model_copy(update={"model": model, "varied": ()}))
    rows = []
    for (case, _), every_seed in by_row.items():
        # The version that made the lowest seed is the current one, as a run starts at seed 0.
        for index, seeds in enumerate(_grouped(every_seed, is_one_experiment)):
            flaw = data_flaw(seeds[0], data_hashes[case]) or (OTHER_VERSION if index else None)
            rows.append(_row(seeds, flaw))
    return _with_versions(rows)


def _finding(records: list[Record]) -> FindingKind:
    """Return the finding that a user's suite declares, or else the one for what it measures."""
    if declared := next((record.finding for record in records if record.finding), None):
        return declared
    if any(record.posteriors for record in records):
        return "posteriors"
    has_means = any(record.statistics and record.statistics.estimates for record in records)
    return "means" if has_means else "ranking"


def _suite_rows(name: str, records: list[Record]) -> SuiteRows:
    builtin = builtin_suite(name)
    protocol, data_hashes = latest_data(builtin, records)
    rows = _measured_rows(records, data_hashes)
    floors: dict[str, dict[str, float]] = {}
    for record in records:
        if record.floor and data_hashes[record.case] == {record.hashes.data}:
            floors.setdefault(record.case, record.floor.model_dump())
    if builtin and builtin.data_hash("", "") == protocol.data_hash("", ""):
        finding = builtin.finding or "ranking"
        return SuiteRows(name, protocol, rows + _published_rows(name), floors, finding, builtin)
    return SuiteRows(name, protocol, rows, floors, _finding(records), is_namesake=bool(builtin))


def group_by_suite(records: Iterable[Record]) -> list[SuiteRows]:
    """The headline suites, and then the finest grids first, whatever the order of `records`."""
    by_suite = defaultdict(list)
    for record in sorted(records, key=lambda r: (r.suite, r.case, r.label.casefold(), r.seed)):
        if record.split == "test":
            by_suite[record.suite].append(record)
    suites = [_suite_rows(name, found) for name, found in by_suite.items()]
    suites.sort(key=lambda s: (-s.protocol.cells, -len(s.protocol.cases), s.name))
    return sorted(suites, key=lambda s: (*HEADLINE_SUITES, s.name).index(s.name))
