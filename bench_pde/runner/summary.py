"""Prints the summary at the end of a run: its scores, the best options, and its ranks."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence

from tabulate import tabulate

from bench_pde.data.suites import TRACKS
from bench_pde.models.options import label_order
from bench_pde.report import formats
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.public import with_public_rows
from bench_pde.report.ranking import Standing, standings
from bench_pde.report.ranking_table import ACCURATE, COST, standing_line
from bench_pde.report.rows import distinct_seeds
from bench_pde.report.study_page import study_pages
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Line, Table
from bench_pde.results.directory import Results
from bench_pde.results.floors import SMALLEST_ERROR
from bench_pde.results.record import NEVER_IMPROVED, Record
from bench_pde.results.versions import OTHER_DATA
from bench_pde.runner.job.definition import Job
from bench_pde.runner.plan.request import Request


def _print_validation_scores(records: Sequence[Record]) -> None:
    lines = []
    for record in records:
        model = record.label + (" (shortened)" if record.shortened else "")
        model += " (reduced size)" if record.cut_down else ""
        scores = {name: formats.error(error) for name, error in record.scores.items()}
        first = {"case": record.case, "model": model, "seed": str(record.seed)}
        lines.append(first | scores if scores else {**first, "status": record.status})
    print("\nErrors on the validation samples:")
    print(tabulate(lines, "keys", disable_numparse=True))


def _print_warnings(records: Sequence[Record]) -> None:
    """Print a warning for each record that has no rank, trained badly, or repeats another seed."""
    seeds = defaultdict(list)
    for record in records:
        seeds[f"{record.case} {record.label}"].append(record)
        if record.disqualified:
            print(f"{record.case} {record.label} seed {record.seed} has no rank. {record.note}")
        elif record.divergence:
            print(f"{record.case} {record.label} seed {record.seed}: {record.divergence}")
        elif record.never_improved:
            print(f"{record.case} {record.label} seed {record.seed}: {NEVER_IMPROVED}")
    for row, row_records in seeds.items():
        if repeats := len(row_records) - len(distinct_seeds(row_records)):
            print(
                f"Warning: on {row}, {formats.counted(repeats, 'seed')} gave exactly the scores of "
                "another seed, and equal seeds count as one. Training may never have improved on "
                "fixed first weights. Otherwise, seed all generators with self.task.seed, or set "
                "stochastic = False."
            )


def _mean_error(records: Sequence[Record]) -> float:
    """Return the records' MRH1, averaged over seeds and then geometrically over cases.

    A failed or disqualified record counts as an infinite error.
    """
    by_case = defaultdict(list)
    for record in records:
        by_case[record.case].append(
            math.inf if record.disqualified else record.scores.get("mrh1", math.inf)
        )
    means = (max(statistics.fmean(errors), SMALLEST_ERROR) for errors in by_case.values())
    return math.exp(statistics.fmean(map(math.log, means)))


def _print_best(request: Request, jobs: Sequence[Job], records: Sequence[Record]) -> None:
    """Print the best options of each model that ran with several, or else the best model."""
    entries = {job.model: job.entry for job in jobs}
    errors = {name: _mean_error([r for r in records if r.label == name]) for name in entries}
    by_model = defaultdict(list)
    for name, entry in entries.items():
        by_model[entry.name].append(name)
    tuned = [names for names in by_model.values() if len(names) > 1]
    for names in tuned or [list(entries)]:
        best = min(names, key=errors.__getitem__)
        if errors[best] < math.inf:
            print(f"\nBest on validation: {best}, with mrh1 {formats.error(errors[best])}.")
            print("This command scores it on the test samples, with no second training:")
            print(request.for_the_test(entries[best]))


def _line(suite: SuiteRows, standing: Standing, ranked_count: int) -> Line:
    """Return a table line with a model's mean errors, and its rank within its track."""
    rows = standing.rows
    cells = {"model": standing.label, "rank": "none"}
    for metric in suite.metrics:
        if all(metric in row.scores for row in rows):
            cells[metric] = formats.error(standing.overall(metric))
    if standing.why_unranked:
        return Line(cells)
    for page in study_pages(suite).values():
        cells |= page.printed_cells(rows)
    ranked = standing_line(suite, standing).cells
    cells["as accurate\nas the solver"] = ranked.get(ACCURATE, "")
    cells["cost\n(solves)"] = ranked.get(COST, "")
    if standing.rank:
        tie = " (tie)" if standing.rank.endswith("=") else ""
        cells["rank"] = f"{standing.rank.rstrip('=')} of {ranked_count} {rows[0].track}{tie}"
    return Line(cells)


def _print_table(table: Table) -> None:
    cells = [[line.cells.get(name, "") for name in table.columns] for line in table.lines]
    print(tabulate(cells, table.columns, disable_numparse=True))


def print_standing(results: Results, records: Sequence[Record]) -> None:
    """Print a line for each model of a run, ranked among all rows that are on the same cases."""
    for suite in group_by_suite(results.test_records(records[0].suite)):
        if of_suite := [record for record in records if record.dimension == suite.dimension]:
            _print_standing_in(suite, results, of_suite)


def _print_standing_in(suite: SuiteRows, results: Results, records: Sequence[Record]) -> None:
    """Print the lines of `print_standing` for the records of one dimension."""
    cases = list(dict.fromkeys(record.case for record in records))
    suite = (suite if results.is_public else with_public_rows(suite)).on_cases(cases)
    names = {record.label.casefold() for record in records if not record.study}
    remarks = []
    # Means over different cases cannot be compared, so each set of cases has its own table.
    lines: dict[tuple[str, ...], list[Line]] = {tuple(cases): []}
    for track in TRACKS:
        measured = [
            standing for standing in standings(suite, track) if not standing.rows[0].published
        ]
        ranked = [standing for standing in measured if standing.rank]
        own = [
            standing
            for standing in measured
            if standing.rows[0].model.casefold() in names and not standing.rows[0].is_public
        ]
        for standing in own:
            present = {row.case for row in standing.rows}
            its_cases = tuple(case for case in cases if case in present)
            lines.setdefault(its_cases, []).append(_line(suite, standing, len(ranked)))
        remarks += [
            f"{standing.label} has no rank ({standing.why_unranked})."
            for standing in own
            if standing.why_unranked
        ]
        if own and ranked and ranked[0] not in own:
            best, error = ranked[0], formats.error(ranked[0].overall("mrh1"))
            remarks.append(f"Best {track} model: {best.label}, with mrh1 {error}.")
    outdated = {
        row.model for case in cases for row in suite.rows_of(case) if row.flaw == OTHER_DATA
    }
    if outdated:
        remarks.append(
            "These models have rows on other data, which get no rank until they are run again: "
            f"{', '.join(sorted(outdated))}."
        )
    has_public = any(row.is_public for row in suite.rows)
    among = " The ranks include the public leaderboard's models." if has_public else ""
    for its_cases, its_lines in lines.items():
        if len(its_cases) < len(cases):
            means = ", as geometric means" if len(its_cases) > 1 else ""
            title = f"Test errors on only {formats.listed(list(its_cases))}{means}."
        else:
            where = cases[0] if len(cases) == 1 else f"{len(cases)} cases, as geometric means"
            title = f"Test errors on {where}.{among}"
        if its_lines:
            print(f"\n{title}")
            _print_table(Table("", its_lines))
    for remark in remarks + Table("", lines[tuple(cases)]).footnotes:
        print(remark)
    rows = [row for row in suite.measured if row.case in cases and row.model.casefold() in names]
    for page in study_pages(suite).values():
        for study_table in page.printed_tables(rows):
            print(f"\n{study_table.title}")
            _print_table(study_table)


def print_summary(request: Request, jobs: Sequence[Job], records: Sequence[Record]) -> None:
    """Print the ranks after a run on test samples, or the best options after a validation run."""
    records = sorted(
        records, key=lambda record: (record.case, label_order(record.label), record.seed)
    )
    if request.split == "test":
        print_standing(jobs[0].results, records)
        _print_warnings(records)
        print(f"\nLeaderboard: {request.out / 'README.md'} and {request.out / 'index.html'}")
    else:
        _print_validation_scores(records)
        _print_warnings(records)
        _print_best(request, jobs, records)
