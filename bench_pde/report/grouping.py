"""Sorting records into suites and rows, and adding the published rows."""

import csv
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from bench_pde.data.suites import Protocol, builtin_suite
from bench_pde.report.rows import OTHER_VERSION, MeasuredRow, PublishedRow, Row, Score
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.terms import PUBLICATIONS
from bench_pde.results.record import Record
from bench_pde.results.versions import (
    OTHER_DATA,
    UNCLEAR_DATA,
    data_flaw,
    is_one_experiment,
    is_one_model,
    latest_data,
    version_names,
)
from bench_pde.study_list import STUDIES, Study, studies_of_record

HEADLINE_SUITES = ("full", "hard")
DOMAINS = {2: "squares", 3: "cubes"}


def _published_rows(suite: str) -> list[PublishedRow]:
    """Return the rows that published.csv has for the built-in suite of this name."""
    scores: dict[tuple[str, str], dict[str, Score]] = defaultdict(dict)
    with Path(__file__).with_name("published.csv").open(encoding="utf-8") as file:
        for line in csv.DictReader(file):
            if line["suite"] == suite:
                score = Score(float(line["mean"]), float(line["std"]) if line["std"] else None)
                scores[line["case"], line["model"]][line["metric"]] = score
    return [
        PublishedRow(
            case=case,
            model=model,
            track="learned",
            scores=by_metric,
            seeds=PUBLICATIONS[suite].runs,
            publication=PUBLICATIONS[suite],
        )
        for (case, model), by_metric in scores.items()
    ]


def _grouped(
    records: Iterable[Record], belong_together: Callable[[list[Record]], bool]
) -> list[list[Record]]:
    """Put each record into the first group for which `belong_together` holds, or a new group."""
    groups: list[list[Record]] = []
    for record in records:
        group = next((group for group in groups if belong_together([*group, record])), None)
        if group is None:
            groups.append([record])
        else:
            group.append(record)
    return groups


def _with_versions(rows: list[MeasuredRow]) -> list[MeasuredRow]:
    """Return the rows, with a version's name wherever a model's code or options differ by case."""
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


def _measured_rows(records: list[Record], data_hashes: dict[str, set[str]]) -> list[MeasuredRow]:
    """Combine the seeds of each model on each case into a row.

    `data_hashes` has the hashes of each case's latest data. A row on other data gets a flaw.
    """
    spelling: dict[str, str] = {}
    by_row = defaultdict(list)
    for record in records:
        model = spelling.setdefault(record.label.casefold(), record.label)
        by_row[record.case, model].append(record)
    rows = []
    for (case, model), all_seeds in by_row.items():
        # The version that made the lowest seed is the current one, as a run starts at seed 0.
        for index, seeds in enumerate(_grouped(all_seeds, is_one_experiment)):
            flaw = data_flaw(seeds[0], data_hashes[case]) or (OTHER_VERSION if index else None)
            rows.append(replace(MeasuredRow.of(seeds, flaw), model=model))
    return _with_versions(rows)


def _finding_of_own_suite(records: list[Record]) -> str:
    """Return the finding that a user's suite declares, or else that of its last measured study."""
    if declared := next((record.finding for record in records if record.finding), None):
        return declared
    measured = [study for record in records for study in studies_of_record(record)]
    findings = [study.finding for study in STUDIES if study.finding and study in measured]
    return findings[-1] if findings else "ranking"


def _studies_used(records: list[Record], finding: str) -> list[Study]:
    """Return the studies that give this finding, or in which any of the records takes part."""

    def takes_part(record: Record, study: Study) -> bool:
        has_option = study.option and record.options.get(study.option) is True
        return bool(has_option or (study.section and study.section.value_in(record)))

    return [
        study
        for study in STUDIES
        if study.finding == finding or any(takes_part(record, study) for record in records)
    ]


def _by_dimension(name: str, records: list[Record]) -> list[SuiteRows]:
    """Return a suite's rows, from its test records, with the squares apart from the cubes."""
    protocol, data_hashes = latest_data(builtin_suite(name), records)
    # A study's own jobs may finish first, and are shown only beside an ordinary job.
    dimensions = {record.dimension for record in records if not record.study}
    listed = {record.dimension for record in records if record.case in protocol.cases}
    main = min(listed & dimensions or dimensions, default=None)
    suites = []
    for dimension in sorted(dimensions):
        own = [record for record in records if record.dimension == dimension]
        own_cases = dict.fromkeys(record.case for record in own)
        foreign = {record.case for record in records} - own_cases.keys()
        # The listed cases that have not run have no known dimension, and count as `main`.
        cases = [case for case in protocol.cases if dimension == main and case not in foreign]
        label = f"{name} (on {DOMAINS[dimension]})" if len(dimensions) > 1 else name
        narrowed = protocol.model_copy(update={"cases": cases or [*own_cases]})
        suites.append(_suite_rows(label, narrowed, own, data_hashes))
    return suites


def _suite_rows(
    label: str, protocol: Protocol, records: list[Record], data_hashes: dict[str, set[str]]
) -> SuiteRows:
    """Return the rows, the floors and the finding of one suite's test records in one dimension."""
    name, dimension = records[0].suite, records[0].dimension
    builtin = builtin_suite(name)
    rows: list[Row] = [*_measured_rows([r for r in records if not r.study], data_hashes)]
    floors: dict[str, dict[str, float]] = {}
    for record in records:
        if record.floor and data_hashes[record.case] == {record.hashes.data}:
            floors.setdefault(record.case, record.floor.model_dump())
    is_namesake = bool(builtin and builtin.data_hash("", "") != protocol.data_hash("", ""))
    if builtin and not is_namesake:
        finding = builtin.finding or "ranking"
        rows += _published_rows(name) if dimension == 2 else []
    else:
        finding = _finding_of_own_suite(records)
    return SuiteRows(
        name,
        dimension,
        label,
        protocol,
        rows,
        floors,
        finding,
        studies=_studies_used(records, finding),
        study_rows=_measured_rows([record for record in records if record.study], data_hashes),
        builtin=None if is_namesake else builtin,
        is_namesake=is_namesake,
    )


def group_by_suite(records: Iterable[Record]) -> list[SuiteRows]:
    """Return the rows of each suite that has scores on test samples among `records`.

    A suite that was run on both squares and cubes gives two items, so that they are never compared.
    The headline suites come first, and the other suites follow from the most cells to the fewest.
    The order of `records` does not matter.
    """
    by_suite = defaultdict(list)
    for record in sorted(records, key=lambda r: (r.suite, r.case, r.label.casefold(), r.seed)):
        if record.split == "test":
            by_suite[record.suite].append(record)
    suites = [suite for name, tested in by_suite.items() for suite in _by_dimension(name, tested)]

    def order(suite: SuiteRows) -> tuple[int, int, int, str]:
        of_squares = suite.name if suite.dimension == 2 else ""
        headline = (*HEADLINE_SUITES, of_squares).index(of_squares)
        cells = suite.protocol.cells**suite.dimension
        return headline, -cells, -len(suite.protocol.cases), suite.label

    return sorted(suites, key=order)
