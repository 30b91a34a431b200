"""A run or a build from start to end: the plan, the work and the board."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench_pde.data.build import missing_shards, require_space
from bench_pde.data.room import in_use
from bench_pde.errors import UsageError
from bench_pde.files import data_directory
from bench_pde.job.finished import finished
from bench_pde.machine.devices import check_device, has_cuda_driver, require_working
from bench_pde.machine.isolation import SILENT, Crashed, call_isolated
from bench_pde.protocol.entries import Model
from bench_pde.protocol.suites import load_suite
from bench_pde.report.pages import require_board_directory
from bench_pde.results.record import Record
from bench_pde.results.table import results_table
from bench_pde.running.dispatch import build_data, gpu_of, local_slots, open_pool, run_jobs
from bench_pde.running.pricing import add_prices
from bench_pde.running.printed_plan import announce_data, announce_run, announce_suite
from bench_pde.running.problem_checks import doubts
from bench_pde.running.progress_display import RunDisplay
from bench_pde.running.request import Request
from bench_pde.running.selection import left_out, select_jobs, select_shards
from bench_pde.running.summary import print_summary

if TYPE_CHECKING:
    import pandas


def _try_device(device: str) -> None:
    try:
        call_isolated(require_working, device, threads=1, listener=SILENT)
    except Crashed as crash:
        raise UsageError(f"device '{device}' cannot compute: {crash}. Check its driver.") from None


def _with_device(request: Request) -> tuple[Request, str]:
    """The request with its device settled, and what the plan says of that."""
    if request.device:
        device = check_device(request.device, local=not request.scheduler)
        return replace(request, device=device), device
    if request.scheduler:
        return request, "cpu. For the workers' GPUs, add --device cuda"
    if not has_cuda_driver():
        return request, "cpu, as there is no CUDA GPU"
    try:
        _try_device(check_device("cuda"))
    except UsageError as error:
        return request, f"cpu, as {error}".removesuffix(".")
    return replace(request, device="cuda"), "cuda"


def run_request(request: Request) -> list[Record]:
    """The records of all that was asked for. After a dry run, of what was finished already."""
    require_board_directory(request.out)
    suite, is_chosen = load_suite(request.suite), bool(request.device)
    announce_suite(suite, request.split)
    request, device = _with_device(request)
    print(f"Device: {device}.")
    if names := left_out(request, suite):
        print(f"Left out, as they need a GPU: {', '.join(names)}. --model NAME runs one anyway.")
    jobs, room = select_jobs(request), request.room()
    found = [finished(job) for job in jobs]
    records = [record for record in found if record]
    pending = [job for job, record in zip(jobs, found, strict=True) if not record]
    if is_chosen and (gpu := gpu_of(pending)) and not request.scheduler:
        _try_device(gpu)
    against = {case: doubts(case) for case in {job.case for job in pending}}
    pending = [replace(job, doubts=against[job.case]) for job in pending]
    pending = announce_run(request, room, pending, records)
    if request.dry_run:
        return records
    for record in records:
        jobs[0].results.save(record)
    with open_pool(request, pending) as pool, RunDisplay(len(pending)) as display:
        records += run_jobs(pending, pool, room, display)
    if plan := suite.estimates:
        add_prices(jobs, records, plan, local_slots(request, jobs))
    print_summary(request, jobs, records)
    return records


def build_request(request: Request, split_names: list[str]) -> None:
    shards = select_shards(request, split_names)
    announce_data(request, shards)
    require_space(missing_shards(shards, thorough=False))
    if not request.dry_run:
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
    split: str = "test",
    options: Mapping[str, Any] | None = None,
    disk_gb: float | None = None,
) -> "pandas.DataFrame":
    """Fit and score models, write the board in `out`, and return one row for each record.

    A model is a built-in's name, an adapter file, or a subclass of `Baseline`. Finished jobs do
    not run again, so the same call resumes after an interrupt. A model that fails is a row whose
    `status` is "failed", with its `error`. A mistake in the call raises UsageError.

    To tune, give `split="validation"`, which touches no test sample, and `options` such as
    {"learning_rate": [1e-3, 3e-3]}. Each combination of values is a row.
    """
    return results_table(run_request(Request.of(**locals())))
