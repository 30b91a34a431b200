"""`run`, `build` and `check`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from bench_pde.cli import options


def run(
    suite: options.Suite,
    model: options.Models = None,
    case: options.Cases = None,
    problem: options.Problems = None,
    seeds: Annotated[int | None, Option(metavar="N", help="Default: the suite's.")] = None,
    device: Annotated[str, Option(metavar="cpu|cuda|cuda:N", help="Where models run.")] = "cpu",
    workers: options.Workers = None,
    threads: Annotated[
        int | None, Option(metavar="N", help="Cores for each job. Default: the suite's, else all.")
    ] = None,
    scheduler: options.Scheduler = None,
    max_train_seconds: Annotated[
        float | None, Option(metavar="S", help="Fit each schedule into S, and mark it shortened.")
    ] = None,
    solver: options.Solver = "multigrid",
    out: options.Out = Path("runs"),
    data_dir: options.DataDir = None,
    force: Annotated[bool, Option("--force", help="Redo finished jobs too.")] = False,
    dry_run: options.DryRun = False,
) -> None:
    """Build the data, fit and score the models, and write the board."""
    from bench_pde.report.pages import require_board_directory
    from bench_pde.running.dispatch import open_pool, run_jobs
    from bench_pde.running.printed_plan import announce_run
    from bench_pde.running.progress_display import RunDisplay, print_results
    from bench_pde.running.selection import Selection

    selection = Selection(
        suite,
        model or [],
        case or [],
        problem or [],
        seeds=seeds,
        device=device,
        workers=workers,
        threads=threads,
        scheduler=scheduler,
        max_train_seconds=max_train_seconds,
        solver=solver,
        out=out,
        data_dir=data_dir,
        force=force,
    )
    require_board_directory(out.expanduser())
    jobs = selection.jobs()
    finished = [record for job in jobs if (record := job.finished())]
    done = {record.location for record in finished}
    pending = announce_run(selection, [job for job in jobs if job.location not in done], jobs)
    if dry_run:
        return
    for record in finished:
        jobs[0].results.save(record)
    with open_pool(selection, pending) as pool, RunDisplay(len(pending)) as display:
        records = [*finished, *run_jobs(pending, pool, display)]
    print_results(records, jobs[0].results, out)
    if any(record.status != "ok" for record in records):
        raise Exit(1)


def build(
    suite: options.Suite,
    model: Annotated[
        list[str] | None,
        Option("--model", metavar="NAME|FILE.py", help="Build only what these models use."),
    ] = None,
    case: options.Cases = None,
    problem: options.Problems = None,
    split: Annotated[
        list[str] | None, Option(metavar="train|validation|test", help="Repeatable. Default: all.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    solver: options.Solver = "multigrid",
    data_dir: options.DataDir = None,
    dry_run: options.DryRun = False,
) -> None:
    """Build the data only, and rebuild whatever is damaged."""
    from bench_pde.running.dispatch import build_splits, open_pool
    from bench_pde.running.printed_plan import announce_data
    from bench_pde.running.progress_display import RunDisplay
    from bench_pde.running.selection import Selection

    selection = Selection(
        suite,
        model or [],
        case or [],
        problem or [],
        workers=workers,
        scheduler=scheduler,
        solver=solver,
        data_dir=data_dir,
    )
    splits = selection.splits(split or [])
    announce_data(selection, splits)
    if not dry_run:
        with open_pool(selection) as pool, RunDisplay(0) as display:
            build_splits(splits, pool, display)
        print(f"The data is complete in {splits[0].root}")


def check(
    file: Annotated[str, Argument(help="An adapter, problem or suite file, or a model's name.")],
    case: Annotated[str, Option(metavar="NAME", help="The case to try a model on.")] = "uniform-10",
    data_dir: options.DataDir = None,
) -> None:
    """Try an adapter, a problem or a suite against its contract."""
    from bench_pde.running.contract_checks import check_file

    findings = check_file(file, data_dir, case)
    for finding in findings:
        print(
            f"FAILED  {finding.check}: {finding.problem}"
            if finding.problem
            else f"ok      {finding.check}"
        )
    if any(finding.problem for finding in findings):
        raise Exit(1)
