"""Trying networks on a device before GPU-days are spent: for their results and their cost."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bench_pde.data.build import ensure_built
from bench_pde.data.findings import Finding
from bench_pde.data.room import format_bytes
from bench_pde.data.suites import load_suite
from bench_pde.errors import Crashed, UsageError
from bench_pde.fem.norms import mean_relative_error
from bench_pde.models.entries import find_entries
from bench_pde.models.predictions import checked_prediction, warm_up
from bench_pde.report import formats
from bench_pde.runner.job.creation import create_model
from bench_pde.runner.job.definition import Job
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.devices import check_device, confined, devices_meant
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.repeatable import relative_gap
from bench_pde.system.timing import peak_device_bytes, peak_memory_bytes
from bench_pde.system.working_gpus import usable

# The same weights on two devices differ by float32's rounding.
SAME_WEIGHTS = 1e-4
# Two trainings drift apart from the first rounding on, so only their errors are compared.
SAME_TRAINING = 0.25


@dataclass(frozen=True)
class Trial:
    small: Job
    """In `smoke`, to be fitted on both devices."""
    large: Job
    """At the size whose cost is wanted."""


def _compare_with_cpu(job: Job) -> None:
    train, validation = job.samples()
    if not len(validation):
        validation = train
    inputs, u = validation.inputs[: len(validation)], validation.u[:]
    models = [create_model(one) for one in (job, *[replace(job, device="cpu")] * 2)]
    for model in models[:2]:
        model.fit(*job.samples())
    with tempfile.TemporaryDirectory() as directory:
        models[0].save(Path(directory))
        models[2].load(Path(directory))
    there, here, moved = (checked_prediction(model, inputs) for model in models)
    if (gap := relative_gap(there, moved)) > SAME_WEIGHTS:
        raise UsageError(
            f"with the same weights, its predictions differ from the CPU's by {gap:.1e}"
        )
    errors = [mean_relative_error(predicted, u) for predicted in (there, here)]
    if not abs(errors[0] - errors[1]) <= SAME_TRAINING * errors[1] + SAME_WEIGHTS:
        raise UsageError(
            f"it trains to an error of {errors[0]:.2e}, and the CPU to {errors[1]:.2e}"
        )


def _cost(job: Job) -> str:
    if not job.entry.can_estimate:
        return ""
    model = create_model(job)
    training = model.estimate_seconds(job.train_counts, job.validation_count)
    prediction = min(warm_up(model, job.data, 1), warm_up(model, job.data, 1))
    memory = peak_device_bytes(job.device) or peak_memory_bytes()
    return (
        f"; in {job.suite}, {formats.seconds(training)} to train, {formats.seconds(prediction)} "
        f"to predict a sample, and {format_bytes(memory)} of memory"
    )


def _try(trial: Trial) -> Finding:
    entry, device = trial.small.entry, trial.small.device
    check = f"{entry.name} on {device} agrees with the CPU"
    try:
        _compare_with_cpu(trial.small)
        return Finding(check + _cost(trial.large))
    except Exception as error:
        return Finding(check, describe_failure(error, entry.plugin.path))


def check_networks(
    device: str, model: str | None, case: str, suite: str, data_dir: Path | None
) -> Iterator[Finding]:
    """One model, or every built-in network, each in a process of its own."""
    device = check_device(device)
    try:
        working = usable(device)
    except UsageError as error:
        yield Finding(f"{device} computes", str(error))
        return
    yield Finding(f"{working.device} computes")
    for fault in working.skipped:
        yield Finding("every GPU computes", fault, is_warning=True)
    gpu = devices_meant(working.device)[0]
    # Networks are the models that train in steps.
    builtins = () if model else find_entries(load_suite("smoke"), ["all"])
    for name in [model] if model else [entry.name for entry in builtins if entry.obeys_time_limit]:
        requests = (
            Request.of(s, name, case, device=gpu, data_dir=data_dir) for s in ("smoke", suite)
        )
        trial = Trial(
            *(replace(select_jobs(request)[0], device=confined(gpu)) for request in requests)
        )
        ensure_built(trial.small.shards)
        try:
            job = trial.large
            yield call_apart(
                job.entry.plugin, job.data_dir, partial(_try, trial), job.threads, device=gpu
            )[0]
        except Crashed as crash:
            yield Finding(f"{name} keeps its process alive", str(crash))
