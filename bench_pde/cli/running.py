"""`run`, `build` and `check`."""

from itertools import chain
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from bench_pde.cli import options
from bench_pde.errors import UsageError


def run(
    suite: options.Suite,
    model: options.Models = None,
    case: options.Cases = None,
    problem: options.Problems = None,
    seeds: Annotated[
        int | None,
        Option(
            metavar="N",
            help="How many times to train each model, each with another seed. "
            "Default: the suite's number.",
        ),
    ] = None,
    device: Annotated[
        str | None,
        Option(metavar=options.DEVICES, help="Default: all working CUDA GPUs, else the CPU."),
    ] = None,
    workers: options.Workers = None,
    threads: Annotated[
        int | None,
        Option(metavar="N", help="Cores for each job. Default: the suite's, else an equal share."),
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
    split: Annotated[
        str | None,
        Option(metavar="test|validation", help="Default: test, or validation for several options."),
    ] = None,
    option: Annotated[
        list[str] | None,
        Option(metavar="NAME=A[,B...]", help="A model's option. Each combination is a row."),
    ] = None,
    disk_gb: Annotated[
        float | None,
        Option(metavar="GB", help="For data and checkpoints. Default: $BENCH_PDE_DISK_GB, or 20."),
    ] = None,
    trust: options.Trust = False,
) -> None:
    """Build the data, fit and score the models, and write the board."""
    same = options.others(locals(), "suite", "model", "case", "problem", "option", "trust")
    from bench_pde.models.options import parse_options
    from bench_pde.runner.plan.request import Request
    from bench_pde.runner.runs import run_request

    request = Request.of(suite, model, case, problem, options=parse_options(option or []), **same)
    if any(record.status == "failed" for record in run_request(request)):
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
    trust: options.Trust = False,
) -> None:
    """Build the data only, and rebuild whatever is damaged."""
    from bench_pde.runner.plan.request import Request
    from bench_pde.runner.runs import build_request

    where = {"workers": workers, "scheduler": scheduler, "data_dir": data_dir}
    request = Request.of(suite, model, case, problem, solver=solver, dry_run=dry_run, **where)
    build_request(request, split or [])


def check(
    file: Annotated[
        str | None, Argument(help="An adapter, problem or suite file, or a model's name.")
    ] = None,
    case: Annotated[str, Option(metavar="NAME", help="The case to try a model on.")] = "uniform-10",
    device: Annotated[
        str | None, Option(metavar=options.DEVICES, help="Try the model, or every network, there.")
    ] = None,
    suite: Annotated[
        str, Option(metavar="NAME|FILE", help="With --device: whose cost to measure.")
    ] = "full",
    data_dir: options.DataDir = None,
    trust: options.Trust = False,
) -> None:
    """Try an adapter, a problem or a suite against its contract, or networks on a device."""
    from bench_pde.runner.checks.contracts import check_file
    from bench_pde.runner.checks.devices import check_networks

    if not file and not device:
        raise UsageError("give a file or a model's name to check, or --device")
    findings = chain(
        check_file(file, data_dir, case) if file else (),
        check_networks(device, file, case, suite, data_dir) if device else (),
    )
    has_failed = False
    for finding in findings:
        print(finding)
        has_failed |= bool(finding.problem) and not finding.is_warning
    if has_failed:
        raise Exit(1)
