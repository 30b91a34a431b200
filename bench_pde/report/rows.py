"""Rows: the records of one model on one case, summarised over seeds."""

import csv
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from bench_pde.data.suites import Protocol, Suite, builtin_suite
from bench_pde.report.terms import OBSTACLE_PAPER, PAPER, Publication
from bench_pde.results.record import METRICS, Record
from bench_pde.system.files import digest, one_line

HEADLINE_SUITES = ("full", "hard")
# The data is solved to this tolerance, so smaller errors cannot be told apart.
SMALLEST_ERROR = 1e-10
# A row reaches the floor if its MRH1 against the reference is at most so many times the floor.
NEAR_FLOOR = 1.05
# Only imported data has it.
QUOTED = "relative_l2"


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
        """Empty for a complete run of the harness."""
        marks = {
            "published": self.published,
            "public": self.is_public,
            "shortened": self.shortened,
            "from predictions": self.self_reported,
        }
        return ", ".join(mark for mark, applies in marks.items() if applies)

    @property
    def label(self) -> str:
        marks = ", ".join(filter(None, [self.origin, self.cut_down and "cut down"]))
        return f"{self.model} ({marks})" if marks else self.model

    @property
    def is_stochastic(self) -> bool:
        return self.seeds > 1 or self.records[0].stochastic

    @property
    def decays(self) -> bool:
        return any(record.options.get("decay") is True for record in self.records)

    @property
    def trials(self) -> int | None:
        return max((r.trials for r in self.records if r.trials is not None), default=None)

    @property
    def seeds(self) -> int:
        return self.publication.runs if self.publication else self.public_seeds or len(self.records)

    @property
    def below_obstacle(self) -> float | None:
        """The deepest of its seeds."""
        depths = (record.below_obstacle for record in self.records)
        return max((depth for depth in depths if depth is not None), default=None)

    @property
    def hardware(self) -> str | None:
        """Where the times were taken. Seeds that ran elsewhere count for the scores only."""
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
    question: str
    is_namesake: bool = False
    """Whether it is a user's suite that has the name of a built-in one."""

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
        """As if it had no others."""
        return replace(self, protocol=self.protocol.model_copy(update={"cases": cases}))

    @property
    def metrics(self) -> list[str]:
        if self.protocol.reference_cells:
            return [*METRICS]
        return [*([QUOTED] if any(QUOTED in row.scores for row in self.rows) else []), *METRICS[:2]]

    def times_the_floor(self, row: Row) -> float | None:
        """Not for a published row, since its samples have another floor."""
        if row.flaw or row.published or row.case not in self.floors:
            return None
        errors = (row.scores["mrh1_ref"].mean, self.floors[row.case]["mrh1_ref"])
        return max(errors[0], SMALLEST_ERROR) / max(errors[1], SMALLEST_ERROR)

    def reaches_floor(self, row: Row) -> bool:
        return (self.times_the_floor(row) or math.inf) <= NEAR_FLOOR


def _version(record: Record, siblings: Sequence[Record]) -> str:
    """Seeds are averaged only where this agrees. An option that one lacks was added since."""
    shared = set(record.options).intersection(*(one.options for one in siblings))
    hashed = record.options if record.changed_options is None else record.changed_options
    options = {name: record.options.get(name) for name in shared.union(hashed)}
    made_by = [record.hashes.adapter, options, record.max_train_seconds, record.source]
    return digest([*made_by, record.hashes.data, record.track, record.shortened])


def _disagree(tables: Iterable[Mapping[str, str]]) -> bool:
    seen: dict[str, str] = {}
    return any(seen.setdefault(k, v) != v for table in tables for k, v in table.items())


def read_other_files(records: Iterable[Record]) -> bool:
    """Whether one of the user's files or variables had changed between these records."""
    return _disagree(record.sources for record in records)


def _libraries(record: Record) -> dict[str, str]:
    """The versions of those that it computed with."""
    used = record.environment.computed_by or record.environment.libraries
    return {name: version for name, version in used.items() if not name.startswith("bench_pde.")}


def _are_one_experiment(records: Sequence[Record]) -> bool:
    return not (read_other_files(records) or _disagree(map(_libraries, records)))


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
    source = OBSTACLE_PAPER if suite == "obstacle" else PAPER
    return [Row(*key, "learned", found, publication=source) for key, found in scores.items()]


def _release(record: Record) -> list[int]:
    return [int(number) for number in re.findall(r"\d{1,9}", record.environment.bench_pde)]


def _standard(suite: Suite | None, records: list[Record]) -> tuple[Protocol, dict[str, str]]:
    """The suite's protocol and each case's problem hash: as built in, else as most records say."""
    if imported := [record for record in records if not record.protocol.solver]:
        # The data that was last imported under its name counts.
        last = max(record.generation.turn for record in imported)
        records = [record for record in imported if record.generation.turn == last]
    by_case: dict[str, Counter[str]] = defaultdict(Counter)
    for record in records:
        by_case[record.case][record.hashes.problem] += 1
    problems = {case: counts.most_common(1)[0][0] for case, counts in by_case.items()}
    sizes = [record.protocol.data_hash("", "") for record in records]
    # A user's suite may have a built-in's name, and other sizes.
    if suite and suite.data_hash("", "") in sizes:
        known = {case.name: case.plugin.digest for case in suite.find_cases(suite.cases)}
        return suite.protocol(), problems | known
    usual = records[sizes.index(Counter(sizes).most_common(1)[0][0])].protocol
    # A name in a suite file may have meant another problem to an earlier release.
    newest = max(map(_release, records))
    counted = [record for record in records if _release(record) == newest]
    cases = dict.fromkeys(case for record in counted for case in record.protocol.cases)
    return usual.model_copy(update={"cases": list(cases)}), problems


def _suite_rows(name: str, records: list[Record]) -> SuiteRows:
    protocol, problems = _standard(builtin := builtin_suite(name), records)
    data_hashes = {}
    for record in sorted(records, key=lambda record: record.generation.recency):
        problem = problems.get(record.case, "")
        if (record.hashes.problem, record.protocol.cells) == (problem, protocol.cells):
            data_hashes[record.case] = protocol.data_hash(
                record.stored_case or record.case, problem, record.generation.name
            )
    spelling: dict[str, str] = {}
    groups: dict[tuple[str, str], dict[str, list[Record]]] = defaultdict(dict)
    siblings = defaultdict(list)
    for record in records:
        siblings[record.case, record.label.casefold()].append(record)
    for record in records:
        model = spelling.setdefault(record.label.casefold(), record.label)
        versions = groups[record.case, model]
        version = _version(record, siblings[record.case, model.casefold()])
        while not _are_one_experiment([*versions.get(version, ()), record]):
            version += "+"
        versions.setdefault(version, []).append(
            record.model_copy(update={"model": model, "varied": ()})
        )
    rows = []
    floors: dict[str, dict[str, float]] = {}
    for (case, _), versions in groups.items():
        for index, seeds in enumerate(versions.values()):
            same_data = seeds[0].hashes.data == data_hashes.get(case)
            # The version that made the lowest seed is the current one: a run starts at seed 0.
            flaw = "other data" if not same_data else "other version" if index else None
            rows.append(_row(seeds, flaw))
            if same_data and seeds[0].floor:
                floors.setdefault(case, seeds[0].floor.model_dump())
    question = f"Which model is best{', and does any beat the solver' if floors else ''}?"
    if any(record.statistics and record.statistics.estimates for record in records):
        question = "Does a surrogate pay for a mean?"
    if any(record.posteriors for record in records):
        question = "Does a surrogate pay for a posterior?"
    if builtin and builtin.data_hash("", "") == protocol.data_hash("", ""):
        rows += _published_rows(name)
        return SuiteRows(name, protocol, rows, floors, builtin.question or question)
    return SuiteRows(name, protocol, rows, floors, question, is_namesake=bool(builtin))


def group_by_suite(records: Iterable[Record]) -> list[SuiteRows]:
    """The headline suites, and then the finest grids first, whatever the order of `records`."""
    by_suite = defaultdict(list)
    for record in sorted(records, key=lambda r: (r.suite, r.case, r.label.casefold(), r.seed)):
        if record.split == "test":
            by_suite[record.suite].append(record)
    suites = [_suite_rows(name, found) for name, found in by_suite.items()]
    suites.sort(key=lambda s: (-s.protocol.cells, -len(s.protocol.cases), s.name))
    return sorted(suites, key=lambda s: (*HEADLINE_SUITES, s.name).index(s.name))
