"""The commands `run`, `build` and `check`."""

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
            help="Train each model N times, each time with another random seed. A model whose "
            "training is not random runs once. By default, the suite sets the number.",
        ),
    ] = None,
    device: Annotated[
        str | None,
        Option(
            metavar=options.DEVICES,
            help="Train and run the models on this device. 'cuda' means all working NVIDIA GPUs, "
            "'cuda:N' means GPU number N, 'cuda:0,2' means two of them, and 'mps' means Apple's "
            "GPU. By default, all working NVIDIA GPUs are used, or the CPU if there is none. On a "
            "cluster, the default is the CPU.",
        ),
    ] = None,
    workers: options.Workers = None,
    threads: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Give each job N of the cores that --workers allows. By default, the suite sets "
            "the number. If it does not, up to four jobs share the cores equally.",
        ),
    ] = None,
    scheduler: options.Scheduler = None,
    max_train_seconds: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Limit each training to S seconds. The learning-rate schedule is compressed to "
            "fit, and the result is marked as shortened and is not ranked. A model with its "
            "own training loop is limited only if it declares obeys_time_limit. "
            "By default, there is no limit.",
        ),
    ] = None,
    solver: options.Solver = "multigrid",
    out: options.Out = Path("runs"),
    data_dir: options.DataDir = None,
    force: Annotated[
        bool, Option("--force", help="Run the chosen jobs again, even if they are finished.")
    ] = False,
    dry_run: options.DryRun = False,
    split: Annotated[
        str | None,
        Option(
            metavar="test|validation",
            help="Score the models on the test samples or on the validation samples. Use the "
            "validation samples to tune hyperparameters: their scores never appear on the "
            "leaderboard. The default is 'test'. If --option lists several values, the "
            "validation samples are always used.",
        ),
    ] = None,
    option: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=A[,B...]",
            help="Set a hyperparameter or another option of the models, as in learning_rate=1e-3. "
            "To compare values, separate them with commas. Repeat --option for several names. "
            "Each combination of values is trained and scored separately.",
        ),
    ] = None,
    disk_gb: Annotated[
        float | None,
        Option(
            metavar="GB",
            help="Limit the generated data and the checkpoints to this many gigabytes of disk. To "
            "stay within the limit, the run deletes the generated data that was used longest ago, "
            "and solves it again when it is needed. It never deletes imported data, checkpoints, "
            "records or your own files for this. The default is $BENCH_PDE_DISK_GB if that is "
            "set. Otherwise it is 20. That default rises if one case needs more or if more is "
            "stored already, and it falls if the disk is too small.",
        ),
    ] = None,
    tensorboard: Annotated[
        bool,
        Option(
            "--tensorboard",
            help="Write each training's loss and validation error as TensorBoard events while it "
            "runs, into the folder tensorboard/ of the results directory. This needs the package "
            "tensorboard.",
        ),
    ] = False,
    trust: options.Trust = False,
) -> None:
    """Train and score models, and write a leaderboard.

    Missing data is solved first. A job is one model on one case with one seed. Finished jobs do not
    run again, so the same command resumes an interrupted run.
    """
    passed_on = options.others(locals(), "suite", "model", "case", "problem", "option", "trust")
    from bench_pde.models.options import parse_options
    from bench_pde.runner.plan.request import Request
    from bench_pde.runner.runs import run_request

    request = Request.of(
        suite, model, case, problem, options=parse_options(option or []), **passed_on
    )
    if any(record.status == "failed" for record in run_request(request)):
        raise Exit(1)


def build(
    suite: options.Suite,
    model: Annotated[
        list[str] | None,
        Option(
            "--model",
            metavar="NAME|FILE.py",
            help="Build only the samples that this model uses. Give a built-in model's name, or "
            "an adapter file. Repeat the option for several models.",
        ),
    ] = None,
    case: options.Cases = None,
    problem: options.Problems = None,
    split: Annotated[
        list[str] | None,
        Option(
            metavar="train|validation|test",
            help="Build only the samples of this split. Repeat the option for several splits. By "
            "default, all three splits are built.",
        ),
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    solver: options.Solver = "multigrid",
    data_dir: options.DataDir = None,
    dry_run: options.DryRun = False,
    trust: options.Trust = False,
) -> None:
    """Solve and store a suite's samples, without training a model.

    Damaged data is solved again. This command is optional, since `run` solves the data that it
    needs.
    """
    from bench_pde.runner.plan.request import Request
    from bench_pde.runner.runs import build_request

    where = {"workers": workers, "scheduler": scheduler, "data_dir": data_dir}
    request = Request.of(suite, model, case, problem, solver=solver, dry_run=dry_run, **where)
    build_request(request, split or [])


def check(
    file: Annotated[
        str | None,
        Argument(
            help="Check this adapter file, problem file or suite file, or the built-in model of "
            "this name. It may be left out if --device is given."
        ),
    ] = None,
    case: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Try the model on this case. The default is uniform-10 for a model of squares, "
            "and uniform-3d-10 for a model of cubes. A model of both is tried on both.",
        ),
    ] = None,
    device: Annotated[
        str | None,
        Option(
            metavar=options.DEVICES,
            help="Check that training on this device agrees with training on the CPU, and "
            "estimate its time and memory. Without FILE, every built-in network is checked.",
        ),
    ] = None,
    suite: Annotated[
        str | None,
        Option(
            metavar="NAME|FILE",
            help="With --device, estimate the time and the memory for this suite's grid and "
            "sample counts. The default is full, or cube for a case on a cube.",
        ),
    ] = None,
    data_dir: options.DataDir = None,
    trust: options.Trust = False,
) -> None:
    """Check an adapter, a problem file, a suite file or a GPU before a long run."""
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
