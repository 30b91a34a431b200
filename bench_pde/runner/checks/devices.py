"""Checks networks on a device before a long run, for their results and for their cost."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bench_pde.data.findings import Finding
from bench_pde.data.room import format_bytes
from bench_pde.data.suites import load_suite
from bench_pde.errors import Crashed, UsageError
from bench_pde.fem.norms import mean_relative_error
from bench_pde.models.entries import Entry, find_entries
from bench_pde.models.predictions import checked_prediction, prediction_gap, warm_up
from bench_pde.report import formats
from bench_pde.runner.checks.contracts import TRIAL_CASES, build_training_data
from bench_pde.runner.job.creation import create_model
from bench_pde.runner.job.definition import Job
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.devices import check_device, confined, devices_meant
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.timing import peak_device_bytes, peak_memory_bytes
from bench_pde.system.working_gpus import usable

# With the same weights, the predictions on two devices differ by the rounding of float32.
SAME_WEIGHTS = 1e-4
# If a model uses no PyTorch optimiser, only the errors of two trainings can be compared. They may
# differ by this share.
SAME_TRAINING = 0.25
# Unless the user names a suite, the cost is estimated for this suite of the dimension.
LARGE_SUITES = {2: "full", 3: "cube"}


@dataclass(frozen=True)
class Trial:
    """The two jobs with which one model is checked on a device."""

    small: Job
    """The job in the suite `smoke`, which is fitted on the device and on the CPU."""
    large: Job
    """The job at the size whose cost is estimated."""


def _has_used_generator(device: str, seed: int) -> bool:
    """Return whether a GPU's random generator was used since it was seeded, as by dropout.

    The CPU's generator gives different numbers, so the two trainings then differ.
    """
    import torch

    if (kind := torch.device(device).type) not in ("cuda", "mps"):
        return False
    generators = getattr(torch, kind)
    state = generators.get_rng_state()
    generators.manual_seed(seed)
    return not torch.equal(state, generators.get_rng_state())


def compare_with_cpu(job: Job) -> None:
    """Train the job's model on the CPU and on its device, and raise UsageError if they differ."""
    from bench_pde.nn.training.schedule import Schedule
    from bench_pde.runner.checks.optimiser_steps import Comparison, recorded_steps

    # Each model is created just before it trains, since creating it seeds the generators.
    on_cpu = create_model(replace(job, device="cpu"))
    comparison = Comparison(recorded_steps(partial(on_cpu.fit, *job.samples())))
    on_device = create_model(job)
    comparison.follow(partial(on_device.fit, *job.samples()))
    if comparison.reference:
        comparison.require_agreement(has_own_randomness=_has_used_generator(job.device, job.seed))
    elif isinstance(on_cpu.options, Schedule) and on_cpu.options.epochs:
        raise UsageError("its training takes no step of an optimiser")
    train, validation = job.samples()
    samples = validation if len(validation) else train
    inputs, u = samples.inputs[: len(samples)], samples.u[:]
    moved = create_model(replace(job, device="cpu"))
    with tempfile.TemporaryDirectory() as directory:
        on_device.save(Path(directory))
        moved.load(Path(directory))
    device_predictions = checked_prediction(on_device, inputs)
    if (
        gap := prediction_gap(device_predictions, checked_prediction(moved, inputs))
    ) > SAME_WEIGHTS:
        raise UsageError(
            f"with the same weights, its predictions differ from the CPU's by {gap:.1e}"
        )
    if not comparison.reference:
        errors = [
            mean_relative_error(x, u, dimension=job.case.dimension)
            for x in (device_predictions, checked_prediction(on_cpu, inputs))
        ]
        if not abs(errors[0] - errors[1]) <= SAME_TRAINING * errors[1] + SAME_WEIGHTS:
            raise UsageError(
                f"it trains to an error of {errors[0]:.2e}, and the CPU to {errors[1]:.2e}"
            )


def _describe_cost(job: Job) -> str:
    """Return a clause with the job's estimated time and memory, or "" if there is no estimate."""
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


def _run_trial(trial: Trial) -> Finding:
    """Compare a model on its device with the CPU, and return the finding with its cost."""
    entry, device = trial.small.entry, trial.small.device
    check = f"{entry.name} on {device} agrees with the CPU"
    try:
        compare_with_cpu(trial.small)
        return Finding(check + _describe_cost(trial.large))
    except Exception as error:
        return Finding(check, describe_failure(error, entry.plugin.path))


def _dimension(model: Entry | None, case: str | None, suite: str | None) -> int:
    """Return the dimension in which to check: the case's, the suite's, or the model's lowest."""
    if case:
        return load_suite("smoke").find_cases([case])[0].dimension
    if suite:
        definition = load_suite(suite)
        return definition.find_cases(definition.cases)[0].dimension
    return min(model.dimensions) if model else 2


def check_networks(
    device: str, model: str | None, case: str | None, suite: str | None, data_dir: Path | None
) -> Iterator[Finding]:
    """Check that a device works, and that networks give the same results on it as on the CPU.

    This checks `model`, or else every built-in network, each in its own process.
    """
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
    entries = find_entries(load_suite("smoke"), [model or "all"], data_dir)
    dimension = _dimension(entries[0] if model else None, case, suite)
    case, suite = case or TRIAL_CASES[dimension], suite or LARGE_SUITES[dimension]
    if model:
        names = [model]
    else:
        # The networks are the models that train in steps, and so can obey a time limit.
        networks = [entry for entry in entries if entry.obeys_time_limit and entry.uses_device]
        names = [entry.name for entry in networks if dimension in entry.dimensions]
    for name in names:
        requests = (
            Request.of(s, name, case, device=gpu, data_dir=data_dir) for s in ("smoke", suite)
        )
        trial = Trial(
            *(replace(select_jobs(request)[0], device=confined(gpu)) for request in requests)
        )
        build_training_data(trial.small)
        try:
            job = trial.large
            yield call_apart(
                job.entry.plugin,
                job.data_dir,
                partial(_run_trial, trial),
                job.threads,
                device=gpu,
                allows_tf32=job.entry.trains_in_tf32,
            )[0]
        except Crashed as crash:
            yield Finding(f"{name} keeps its process alive", str(crash))
