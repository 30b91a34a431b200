"""What a run says when it is done: its scores, the best options, and where its rows stand."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence

from tabulate import tabulate

from bench_pde.data.suites import TRACKS
from bench_pde.models.options import label_order
from bench_pde.report import formats
from bench_pde.report.public import with_public_rows
from bench_pde.report.rows import distinct_seeds, group_by_suite
from bench_pde.report.tables import ACCURATE, COST, H1_FLOOR, ranking, repeated_seeds
from bench_pde.results.floors import SMALLEST_ERROR
from bench_pde.results.record import Record
from bench_pde.runner.job.definition import Job
from bench_pde.runner.plan.request import Request

STANDING_COLUMNS = ("Rank", "Model", H1_FLOOR, ACCURATE, "Mean MRH¹", COST)


def _print_scores(records: Sequence[Record]) -> None:
    lines = []
    for record in records:
        model = record.label + (" (shortened)" if record.shortened else "")
        model += " (cut down)" if record.cut_down else ""
        scores = {name: formats.error(error) for name, error in record.scores.items()}
        if record.split == "test" and record.validation_mrh1 is not None:
            scores["validation mrh1"] = formats.error(record.validation_mrh1)
        first = {"case": record.case, "model": model, "seed": str(record.seed)}
        lines.append(first | scores if scores else {**first, "status": record.status})
    print("\nErrors on the validation samples:" if records[0].split == "validation" else "")
    print(tabulate(lines, "keys", disable_numparse=True))


def _print_warnings(records: Sequence[Record]) -> None:
    seeds = defaultdict(list)
    for record in records:
        seeds[f"{record.case} {record.label}"].append(record)
        if record.disqualified:
            print(f"{record.case} {record.label} seed {record.seed} has no rank. {record.note}")
        elif record.divergence:
            print(f"{record.case} {record.label} seed {record.seed}: {record.divergence}")
    for row, found in seeds.items():
        if repeats := len(found) - len(distinct_seeds(found)):
            print(f"{row}: {repeated_seeds(repeats)}")


def _mean_error(records: Sequence[Record]) -> float:
    """Over seeds, and then geometrically over cases. A failure loses to any score."""
    by_case = defaultdict(list)
    for record in records:
        by_case[record.case].append(
            math.inf if record.disqualified else record.scores.get("mrh1", math.inf)
        )
    means = (max(statistics.fmean(errors), SMALLEST_ERROR) for errors in by_case.values())
    return math.exp(statistics.fmean(map(math.log, means)))


def _print_best(request: Request, jobs: Sequence[Job], records: Sequence[Record]) -> None:
    """The best options of each model that has several, or else the best model."""
    entries = {job.model: job.entry for job in jobs}
    errors = {name: _mean_error([r for r in records if r.label == name]) for name in entries}
    rivals = defaultdict(list)
    for name, entry in entries.items():
        rivals[entry.name].append(name)
    for names in [names for names in rivals.values() if len(names) > 1] or [list(entries)]:
        if errors[best := min(names, key=errors.__getitem__)] < math.inf:
            print(f"\nBest on validation: {best}, with mrh1 {formats.error(errors[best])}.")
            print("This scores it on the test samples, with no second training:")
            print(request.for_the_test(entries[best]))


def _print_standing(records: Sequence[Record]) -> None:
    (own,) = group_by_suite(records)
    cases = [case for case in own.protocol.cases if any(row.records for row in own.rows_of(case))]
    suite = with_public_rows(own).on_cases(cases)
    for track in (track for track in TRACKS if any(row.track == track for row in own.rows)):
        table = ranking(suite, track)
        if any(row.is_public and row.track == track for row in suite.rows) and table.lines:
            print(f"\nAmong the public rows of the {track} track, on {formats.listed(cases)}:")
            lines = [[line.cells[name] for name in STANDING_COLUMNS] for line in table.lines]
            print(tabulate(lines, STANDING_COLUMNS, disable_numparse=True))
            print(table.footnotes, end=("\n" if table.footnotes else ""))


def print_summary(request: Request, jobs: Sequence[Job], records: Sequence[Record]) -> None:
    """Print the scores, and then the best options or where the rows stand."""
    results, out = jobs[0].results, request.out
    records = sorted(
        records, key=lambda record: (record.case, label_order(record.label), record.seed)
    )
    is_test = request.split == "test"
    _print_scores(records)
    _print_warnings(records)
    if not is_test:
        _print_best(request, jobs, records)
        return
    if not results.is_public:
        _print_standing(records)
    print(f"\nThe board: {out / 'README.md'} and {out / 'index.html'}")
