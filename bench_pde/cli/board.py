"""`leaderboard`, `verify` and `plot`: the commands that read a results directory."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from bench_pde.cli import options
from bench_pde.errors import UsageError

if TYPE_CHECKING:
    from bench_pde.results.record import Record


def _valid_records(directory: Path, *, required: bool = True) -> "list[Record]":
    from bench_pde.results.directory import Results

    if required:
        Results(directory).require_records()
    records, problems = Results(directory).read_all()
    if problems:
        raise UsageError("\n".join([*problems[:20], "Mend or remove these; nothing was written."]))
    return records


def leaderboard(
    directory: options.Directory,
    add: Annotated[
        list[Path] | None, Option(metavar="OTHER", help="Merge this directory's records in.")
    ] = None,
    replace: options.Replace = False,
    check: Annotated[
        bool, Option("--check", help="Write nothing, and fail if the pages are out of date.")
    ] = False,
) -> None:
    """Validate the records, merge others in, and write the pages."""
    from bench_pde.report.pages import require_board_directory, stale_pages, write_pages
    from bench_pde.results.directory import Results

    records = _valid_records(directory, required=not add)
    if check:
        if add:
            raise UsageError("--check writes nothing, so it cannot go with --add")
        if stale := stale_pages(directory, records):
            print(f"Out of date: {', '.join(map(str, stale))}. Run 'leaderboard {directory}'.")
            raise Exit(1)
        print(f"The pages match the {len(records)} records.")
        return
    require_board_directory(directory)
    if add:
        incoming = [record for other in add for record in _valid_records(other)]
        print(f"Added {Results(directory).add(incoming, replace=replace)} records.")
    write_pages(Results(directory))
    print(f"The board: {directory / 'README.md'} and {directory / 'index.html'}")


def verify(
    directory: options.Directory,
    model: Annotated[
        list[str] | None, Option("--model", metavar="NAME|FILE.py", help="Only these models.")
    ] = None,
    case: Annotated[list[str] | None, Option("--case", metavar="NAME", help="Only these.")] = None,
    problem: options.Problems = None,
    tolerance: Annotated[float, Option(min=0, max=0.5, help="Relative, on each score.")] = 1e-4,
    data_dir: options.DataDir = None,
) -> None:
    """Recompute each record's scores from its checkpoint."""
    from bench_pde.job.verification import chosen_records, discrepancy, restorable
    from bench_pde.results.directory import Results

    results = Results(directory.absolute())
    results.require_records()
    records, problems = results.read_all()
    counts = Counter({"verified": 0, "failed": len(problems), "skipped": 0})
    for line in problems:
        print(f"FAILED   {line}")
    for record in chosen_records(records, model or [], case or []):
        label = f"{record.suite} {record.case} {record.model} seed {record.seed}"
        if record.status != "ok" or record.source != "run":
            counts["skipped"] += 1
            print(
                f"skipped  {label}: {'scored from predictions' if record.metrics else 'it failed'}"
            )
            continue
        try:
            found = restorable(record, results, model or [], problem or [], data_dir)
            flaw = discrepancy(found, tolerance)
        except UsageError as error:
            flaw = str(error)
        counts["failed" if flaw else "verified"] += 1
        print(f"FAILED   {label}: {flaw}" if flaw else f"ok       {label}")
    print("Records: " + ", ".join(f"{count} {name}" for name, count in counts.items()))
    if counts["failed"]:
        raise Exit(1)


def plot(
    suite: options.Suite,
    case: options.OneCase,
    model: Annotated[
        list[str] | None,
        Option("--model", metavar="NAME|FILE.py", help="Repeatable: models with records in --out."),
    ] = None,
    sample: Annotated[int, Option(metavar="N", help="Which test sample.")] = 0,
    seed: Annotated[int, Option(metavar="N", help="Which seed's model.")] = 0,
    out: options.Out = Path("runs"),
    to: Annotated[
        Path | None, Option(metavar="DIR", help="Default: OUT/figures/SUITE/CASE.")
    ] = None,
    problem: options.Problems = None,
    data_dir: options.DataDir = None,
) -> None:
    """Draw a test sample's fields, errors and level corrections, and learning curves."""
    from bench_pde.job.sample_pictures import plot_sample
    from bench_pde.results.directory import Results
    from bench_pde.running.selection import Selection

    selection = Selection(suite, model or [], [case], problem or [], data_dir=data_dir)
    for path in plot_sample(selection, Results(out), sample, seed, to):
        print(f"Wrote {path}")
