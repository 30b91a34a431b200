"""Carries out a run or a build from start to end: the plan, the work and the leaderboard."""

import shlex
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench_pde.data.build import missing_shards, require_converging_solvers, require_space
from bench_pde.data.room import Room, in_use
from bench_pde.data.suites import load_suite
from bench_pde.errors import UsageError
from bench_pde.models.entries import Model
from bench_pde.report.pages import are_current, require_board_directory, write_pages
from bench_pde.results.directory import Results
from bench_pde.results.record import Record
from bench_pde.runner.dispatch import build_data, open_pool, run_jobs
from bench_pde.runner.display import RunDisplay
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.finished import finished
from bench_pde.runner.plan.durations import plan_models
from bench_pde.runner.plan.printing import (
    announce_data,
    announce_jobs,
    announce_suite,
    announce_work,
    require_room,
)
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import (
    left_out,
    select_jobs,
    select_shards,
    with_tuples_resolved,
)
from bench_pde.runner.plan.study_work import study_work
from bench_pde.runner.summary import print_summary
from bench_pde.system.devices import check_device, has_cuda_driver
from bench_pde.system.files import data_directory
from bench_pde.system.plugins.trust import trusting

if TYPE_CHECKING:
    import pandas


def _with_device(request: Request) -> Request:
    """Return the request with the GPUs that work as its device, and print which these are."""
    if request.scheduler:
        device = check_device(request.device or "cpu", local=False)
        advice = "" if request.device else " For the workers' GPUs, add --device cuda."
        print(f"Device: {device}.{advice}")
        return replace(request, device=request.device and device)
    if not (request.device or has_cuda_driver()):
        print("Device: cpu, as there is no CUDA GPU.")
        return request
    from bench_pde.system.working_gpus import usable

    try:
        working = usable(request.device or "cuda")
    except UsageError as error:
        if request.device:
            raise
        print(f"Device: cpu, as {error}".removesuffix(".") + ".")
        return request
    print(f"Device: {working.device}.")
    for fault in working.skipped:
        print(f"Skipped, as {fault}")
    return replace(request, device=working.device)


def _planned(request: Request, room: Room, pending: list[Job]) -> list[Job]:
    """Print the plan, and return the jobs with the cheap models first."""
    for job in pending:
        if job.case.dimension == 3 and job.fits_dimension and not request.scheduler:
            from bench_pde.data.cube_limits import require_scorable

            scored = getattr(job.protocol.samples, job.split)
            require_scorable(job.data, job.model, min(job.entry.options["predict_batch"], scored))
    data_seconds = announce_data(request, [shard for job in pending for shard in job.shards])
    # A dry run shows its whole plan before it refuses.
    if not request.dry_run:
        require_room(room, pending)
    plans = plan_models(pending, has_device=not request.scheduler)
    announce_work(request, room, pending, plans, data_seconds)
    if request.dry_run:
        require_room(room, pending)
    return [job for plan in plans for job in plan.jobs]


def _write_earlier_curves(jobs: list[Job], records: list[Record]) -> None:
    """Write TensorBoard events from the records of the jobs that trained without writing any."""
    from bench_pde.runner.job.events import written_for_tensorboard

    folders = {job.location: job.tensorboard_folder for job in jobs}
    for record in records:
        folder = folders.get(record.location)
        if folder and (record.history or record.loss_history) and not folder.exists():
            with written_for_tensorboard(record, folder):
                pass


def run_request(request: Request) -> list[Record]:
    """Run the jobs of a request that are not finished, and return the records of all its jobs.

    A dry run returns only the records of the jobs that were already finished.
    """
    require_board_directory(request.out)
    if request.tensorboard:
        from bench_pde.runner.job.events import require_tensorboard

        require_tensorboard()
    suite = load_suite(request.suite)
    announce_suite(suite, request.split)
    request = _with_device(request)
    if names := left_out(request, suite):
        print(
            f"Left out, as they need a GPU: {', '.join(names)}. To run one anyway, name it with "
            "--model."
        )
    jobs, room = select_jobs(request), request.room()
    stored = [finished(job) for job in jobs]
    records = [record for record in stored if record]
    pending = [job for job, record in zip(jobs, stored, strict=True) if not record]
    announce_jobs(pending, records)
    pending = _planned(request, room, pending) if pending else []
    if request.dry_run:
        return records
    require_converging_solvers(shard for job in pending for shard in job.shards)
    if own_code := jobs[0].own_code:
        own_code.copy_to(jobs[0].results.root)
    for record in records:
        jobs[0].results.save(record)
    if request.tensorboard:
        folder = shlex.quote(str(Results(request.out).tensorboard))
        print(f"To watch the training, run: tensorboard --logdir {folder}")
    with open_pool(request, pending) as pool, RunDisplay(len(pending)) as display:
        records += run_jobs(pending, pool, room, display)
    if request.tensorboard:
        _write_earlier_curves(jobs, records)
    if request.split == "test":
        for work in study_work(suite, request):
            work.after_jobs(jobs, records)
    if request.split == "test" and not are_current(jobs[0].results):
        for problem in write_pages(jobs[0].results):
            print(f"Left off the leaderboard: {problem}")
    print_summary(request, jobs, records)
    return records


def build_request(request: Request, split_names: list[str]) -> None:
    """Generate the data of the named splits for a request, or of all splits if none is named."""
    shards = select_shards(request, split_names)
    announce_data(request, shards)
    require_space(missing_shards(shards, thorough=False))
    if not request.dry_run:
        require_converging_solvers(shards)
        with in_use(shards), open_pool(request) as pool, RunDisplay(0) as display:
            build_data(shards, pool, display)
        print(f"The data is complete in {data_directory(request.data_dir)}")


def run(
    suite: str | Path,
    models: Iterable[Model | Path] | Model | Path | None = None,
    cases: Iterable[str | Path] | str | Path | None = None,
    *,
    problems: Iterable[str | Path] | str | Path | None = None,
    seeds: int | None = None,
    device: str | None = None,
    workers: int | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    max_train_seconds: float | None = None,
    solver: str = "multigrid",
    out: str | Path = "runs",
    data_dir: str | Path | None = None,
    force: bool = False,
    dry_run: bool = False,
    split: str | None = None,
    options: Mapping[str, Any] | None = None,
    disk_gb: float | None = None,
    tensorboard: bool = False,
    trust: bool = False,
) -> "pandas.DataFrame":
    """Train and score models, write a leaderboard, and return the results as a pandas table.

    The table has a row for each record. Finished jobs do not run again, so the same call resumes an
    interrupted run. A model that fails gives a row whose `status` is "failed". A mistake in the
    call raises UsageError.

    Parameters
    ----------
    suite
        The suite that sets the cases, the grid and the sample counts, as a built-in suite's name or
        as the path of a suite file.
    models
        The models to run, as names, adapter files or subclasses of `Baseline`. "all" means every
        built-in model. By default, the models that the suite lists are run.
    cases
        The cases to use, as names or problem files. By default, all cases of the suite are used.
    problems
        The paths of your own problem files, whose cases may then be given by name.
    seeds
        The number of times to train each model, each time with another seed. By default, the suite
        sets the number.
    device
        The device on which the models run, which is "cpu", "cuda", "cuda:N", "cuda:N,M" or "mps".
        By default, all working NVIDIA GPUs are used, or the CPU if there is none. On a cluster, the
        default is the CPU.
    workers
        The number of CPU cores to use on this machine. By default, all cores are used.
    threads
        The number of cores for each job. By default, the suite sets the number. If it does not, up
        to four jobs share the cores equally.
    scheduler
        The address of a Dask scheduler, whose workers then do the work.
    max_train_seconds
        A limit on the time of each training, in seconds. The learning-rate schedule is compressed
        to fit, and the result is marked as shortened and is not ranked.
    solver
        The solver that computes the solutions, which is "multigrid" or "fenics".
    out
        The results directory, into which the records and the leaderboard are written.
    data_dir
        The directory that holds the samples. The default is `$BENCH_PDE_DATA` if that is set, and
        otherwise the user's cache directory.
    force
        Whether to run finished jobs again.
    dry_run
        Whether to print the plan and stop, without doing the work.
    split
        The samples on which to score, "test" or "validation". Use "validation" to tune
        hyperparameters, since it reads no test sample. The default is "test". If `options` has
        several combinations, the validation samples are always used.
    options
        The values of hyperparameters and other model options, such as `{"learning_rate": [1e-3,
        3e-3]}`. Each combination of values is trained and scored separately. If an option is
        declared as a tuple or a list, a tuple such as `(1, 3)` is one value of it.
    disk_gb
        The disk limit for generated data and checkpoints, in gigabytes. To stay within it, the run
        deletes the generated data that was used longest ago, and solves it again when it is needed.
        The default is `$BENCH_PDE_DISK_GB` if that is set. Otherwise it is 20. That default rises
        if one case needs more or if more is stored already, and it falls if the disk is too small.
    tensorboard
        Whether to write each training's loss and validation error as TensorBoard events while it
        runs, into the folder `tensorboard/` of the results directory. This needs the package
        tensorboard.
    trust
        Whether to use the suite, adapter and problem files that came with a results directory, in
        its folder `own-code/`. Read these files first.
    """
    arguments = {name: value for name, value in locals().items() if name != "trust"}
    with trusting(trust):
        options = with_tuples_resolved(Request.of(**arguments | {"options": None}), options)
        request = Request.of(**arguments | {"options": options})
        records = run_request(request)
    from bench_pde.results.table import results_table  # pandas is slow to load.

    others = Results(request.out).test_records(records[0].suite) if records else []
    return results_table(records, others)
