"""Deciding which records are on the latest data, and which are of one version of a model."""

import re
from collections.abc import Iterable, Mapping, Sequence

from bench_pde.data.suites import Protocol, Suite, builtin_suite
from bench_pde.models.options import written
from bench_pde.results.record import Record

OTHER_DATA, UNCLEAR_DATA = "other data", "unclear data"


def _release(record: Record) -> list[int]:
    """Return the version of bench_pde that made the record, as a list of numbers."""
    return [int(number) for number in re.findall(r"\d{1,9}", record.environment.bench_pde)]


def _sizes(record: Record) -> str:
    """Return a hash of the record's grids and sample counts."""
    return record.protocol.data_hash("", "")


def _latest(records: Sequence[Record]) -> list[Record]:
    """Return the records with the highest `generation.turn`, and among them the newest release."""
    ages = [(record.generation.turn, _release(record)) for record in records]
    latest = max(ages, default=None)
    return [record for record, age in zip(records, ages, strict=True) if age == latest]


def latest_data(
    builtin: Suite | None, records: Sequence[Record]
) -> tuple[Protocol, dict[str, set[str]]]:
    """Return a suite's protocol, and for each case the hashes of its latest data.

    A built-in suite fixes its own sizes and problems. A case has several hashes only if its records
    do not say which is the latest, as after a merge of two directories.
    """
    problems: dict[str, str] = {}
    # A user's suite may have the name of a built-in suite, and other sizes.
    if builtin and builtin.data_hash("", "") in map(_sizes, records):
        protocol, sizes = builtin.protocol(), {builtin.data_hash("", "")}
        problems = {case.name: case.digest for case in builtin.find_cases(builtin.cases)}
    else:
        latest = _latest(records)
        sizes = set(map(_sizes, latest))
        # A name in a suite file may have meant another problem to an earlier release.
        newest = max(map(_release, records))
        listed = (record.protocol.cases for record in records if _release(record) == newest)
        cases = list(dict.fromkeys(case for cases in listed for case in cases))
        protocol = latest[0].protocol.model_copy(update={"cases": cases})
    candidates: dict[str, list[Record]] = {record.case: [] for record in records}
    for record in records:
        problem = record.hashes.problem
        if _sizes(record) in sizes and problems.get(record.case, problem) == problem:
            candidates[record.case].append(record)
    if len(sizes) > 1:
        every_hash = {record.hashes.data for of_case in candidates.values() for record in of_case}
        return protocol, dict.fromkeys(candidates, every_hash)
    return protocol, {
        case: {record.hashes.data for record in _latest(of_case)}
        for case, of_case in candidates.items()
    }


def data_flaw(record: Record, latest_hashes: set[str]) -> str | None:
    """Return why a record's data is not known to be the latest of its case, or None if it is."""
    if record.hashes.data not in latest_hashes:
        return OTHER_DATA
    return UNCLEAR_DATA if len(latest_hashes) > 1 else None


def data_flaws(records: Sequence[Record], others: Sequence[Record] = ()) -> list[str | None]:
    """Return the `data_flaw` of each record, in a results directory that also holds `others`.

    The scores on test samples decide, as on the leaderboard. A score on validation samples may also
    be on newer data than all of these.
    """
    by_tests: dict[str, dict[str, set[str]]] = {}
    by_all: dict[str, dict[str, set[str]]] = {}
    for name in {record.suite for record in records}:
        builtin = builtin_suite(name)
        of_suite = [record for record in (*records, *others) if record.suite == name]
        tested = [record for record in of_suite if record.split == "test"]
        by_tests[name] = latest_data(builtin, tested)[1] if tested else {}
        by_all[name] = latest_data(builtin, of_suite)[1] if len(tested) < len(of_suite) else {}
    flaws = []
    for record in records:
        hashes = by_tests[record.suite].get(record.case, set())
        if record.split != "test" and record.hashes.data not in hashes:
            hashes = by_all[record.suite][record.case]
        flaws.append(data_flaw(record, hashes))
    return flaws


def _disagree(tables: Iterable[Mapping[str, str]]) -> bool:
    """Return whether any two of the tables have different values for the same key."""
    seen: dict[str, str] = {}
    return any(
        seen.setdefault(key, value) != value for table in tables for key, value in table.items()
    )


def _libraries(record: Record) -> dict[str, str]:
    """Return the versions of the libraries that the record was computed with."""
    used = record.environment.computed_by or record.environment.libraries
    return {name: version for name, version in used.items() if not name.startswith("bench_pde.")}


def _differing_options(records: Sequence[Record]) -> list[str]:
    """Return the names of the options whose values are not the same in all records.

    An option that an older record lacks was added since. It counts only if a record changes it.
    """
    names = set.intersection(*(set(record.options) for record in records))
    for record in records:
        names.update(record.options if record.changed_options is None else record.changed_options)
    return [
        name
        for name in sorted(names)
        if len({written(record.options, [name])[0] for record in records}) > 1
    ]


def is_one_model(records: Sequence[Record]) -> bool:
    """Return whether the records have the same code, options, time limit and user's files."""
    makers = {
        (record.hashes.adapter, record.max_train_seconds, record.shortened, record.source)
        for record in records
    }
    has_same_files = not _disagree(record.sources for record in records)
    return len(makers) == 1 and has_same_files and not _differing_options(records)


def is_one_experiment(records: Sequence[Record]) -> bool:
    """Return whether the records differ in their seed alone, so that they may be averaged."""
    has_same_data = len({(record.hashes.data, record.track) for record in records}) == 1
    return has_same_data and is_one_model(records) and not _disagree(map(_libraries, records))


def version_names(records: Sequence[Record]) -> list[str]:
    """Return a distinct name for each record, where each is another version of one model.

    The names list the options that differ, or are numbered if the options do not tell them apart.
    """
    options = _differing_options(records)
    names = [", ".join(written(record.options, options)) for record in records]
    if len(set(names)) == len(names):
        return names
    return [f"version {number}" for number in range(1, len(records) + 1)]
