"""Checks within seconds that an adapter, a problem or a suite meets its contract."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bench_pde.data.build import ensure_built
from bench_pde.data.catalogue import standard_cases
from bench_pde.data.findings import Finding, attempt, require_close
from bench_pde.data.problem_checks import check_case
from bench_pde.data.problems import Problem
from bench_pde.errors import Crashed, UsageError
from bench_pde.fem.grid import Field
from bench_pde.models.baseline import Baseline
from bench_pde.models.entries import find_entries
from bench_pde.models.equation_rules import equation_use_checked
from bench_pde.models.predictions import checked_prediction
from bench_pde.runner.job.creation import create_model, try_before_training
from bench_pde.runner.job.definition import Job
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs, select_shards, select_suite
from bench_pde.system.files import data_directory, is_python_file
from bench_pde.system.plugins.loading import describe_failure, subclasses
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.processes import Listener
from bench_pde.system.repeatable import repeat_tolerance

# This tolerance allows for float32 sums whose order depends on the batch size.
BATCH_TOLERANCE = 1e-5
SAME_TOLERANCE = 1e-7
SAMPLES = 6
# Unless the user names a case, a model is tried on this case in each of its dimensions.
TRIAL_CASES = {2: "uniform-10", 3: "uniform-3d-10"}


def _fitted(job: Job) -> Baseline:
    """Create the job's model, and fit it unless it is a solver."""
    model = create_model(job)
    try_before_training(model, job.data)
    if job.entry.track != "solver":
        with equation_use_checked(model):
            model.fit(*job.samples())
    return model


def _predict(job: Job, model: Baseline, batch: int = SAMPLES) -> Field:
    """Return the model's predictions for a few trial samples, made `batch` samples at a time."""
    inputs = job.data.trial_inputs(SAMPLES)
    batches = [slice(start, start + batch) for start in range(0, SAMPLES, batch)]
    return np.concatenate([checked_prediction(model, inputs[rows]).copy() for rows in batches])


def _check_other_seed(job: Job, first: Field) -> list[Finding]:
    """Train with the next seed, and return a finding if that fails or predicts `first` again."""
    check = "trains differently with another seed"
    try:
        second = _predict(job, _fitted(replace(job, seed=job.seed + 1)))
    except (Exception, SystemExit) as error:
        return [Finding(check, describe_failure(error, job.entry.plugin.path))]
    if not np.array_equal(second, first):
        return []
    advice = "Seed generators with self.task.seed alone, or set stochastic = False."
    return [Finding(check, advice, is_warning=True)]


def _check_fitted(job: Job, directory: Path) -> tuple[list[Finding], Field | None]:
    """Fit the job's model, check its predictions, and save it in `directory`.

    Returns the findings, and the predictions that the saved model must reproduce. The predictions
    are None if the model could not be fitted or saved.
    """
    path, step = job.entry.plugin.path, "fits"
    try:
        model = _fitted(job)
        step = "predicts the right shape"
        first = _predict(job, model)
    except (Exception, SystemExit) as error:
        return [Finding(step, describe_failure(error, path))], None
    findings = [Finding("fits"), Finding(step)]
    if not np.isfinite(first).all():
        advice = "predict returns NaN or infinity. Look for a division by a spread of zero."
        return [*findings, Finding("predicts finite values", advice)], None

    def compare(predict: Callable[[], Field], tolerance: float, advice: str) -> Callable[[], None]:
        return lambda: require_close(predict(), first, repeat_tolerance(tolerance), advice)

    # A network that computes in 16 bits has only two or three significant digits.
    is_narrow = getattr(getattr(vars(model).get("_model"), "call", None), "narrow", None)
    batch_tolerance = 1e-2 if is_narrow else BATCH_TOLERANCE
    tests = {
        "predicts the same twice": compare(
            partial(_predict, job, model),
            SAME_TOLERANCE,
            "Keep randomness and state out of predict.",
        ),
        "is independent of the batch size": compare(
            partial(_predict, job, model, 1),
            batch_tolerance,
            "Make each prediction independent of the other samples in its batch.",
        ),
        "fits the same with the same seed": compare(
            lambda: _predict(job, _fitted(job)),
            SAME_TOLERANCE,
            "Seed generators with self.task.seed.",
        ),
    }
    if job.entry.track != "solver":
        tests["saves"] = partial(model.save, directory)
    findings += [Finding("predicts finite values")]
    findings += [attempt(name, test, path) for name, test in tests.items()]
    is_saved = not findings[-1].problem
    if job.entry.stochastic:
        findings += _check_other_seed(job, first)
    return findings, first if is_saved else None


def _check_reloaded(job: Job, directory: Path, expected: Field) -> Finding:
    """Check that the model saved in `directory` loads, and makes the `expected` predictions."""

    def test() -> None:
        model = create_model(job)
        if job.entry.track != "solver":
            model.load(directory)
        advice = "save and load must cover everything that predict uses."
        require_close(_predict(job, model), expected, repeat_tolerance(SAME_TOLERANCE), advice)

    return attempt("reloads in a new process", test, job.entry.plugin.path)


def build_training_data(job: Job) -> None:
    """Solve the job's training and validation samples. A check needs no test samples."""
    splits = [split for samples in job.samples() for split in samples.stored_splits()]
    ensure_built([shard for split in splits for shard in split.shards])


def _check_job(job: Job) -> list[Finding]:
    """Check a job's model in two new processes, of which the second loads what the first saved."""
    build_training_data(job)
    apart = partial(call_apart, job.entry.plugin, job.data_dir, listener=Listener())
    with tempfile.TemporaryDirectory() as directory:
        try:
            (findings, expected), _ = apart(partial(_check_fitted, job, Path(directory)))
            if expected is not None:
                findings.append(apart(partial(_check_reloaded, job, Path(directory), expected))[0])
        except Crashed as crash:
            return [Finding("keeps its process alive", str(crash))]
    return list(findings)


def check_model(model: str, data_dir: Path | None = None, case: str | None = None) -> list[Finding]:
    """Check an adapter file, or a built-in model by its name, with the sizes of the smoke suite.

    Without a `case`, the model is tried in each dimension that it declares.
    """

    def job_on(name: str) -> Job:
        return select_jobs(Request.of("smoke", model, name, data_dir=data_dir))[0]

    first = job_on(case or TRIAL_CASES[2])
    findings = _check_job(first) if case or 2 in first.entry.dimensions else []
    if not case and 3 in first.entry.dimensions:
        on_cube = _check_job(job_on(TRIAL_CASES[3]))
        findings += [replace(finding, check=f"{finding.check}, on a cube") for finding in on_cube]
    return findings


def _has_problem(plugin: Plugin) -> bool:
    """Import a file into this process, and return whether it defines a Problem."""
    return bool(subclasses(plugin, Problem))


def _defines_a_problem(plugin: Plugin, data_dir: Path | None) -> bool:
    """Return whether a file defines a Problem. The file is imported in a separate process."""
    try:
        return call_apart(plugin, data_directory(data_dir), partial(_has_problem, plugin))[0]
    except Crashed as crash:
        raise UsageError(f"{plugin.path.name} cannot be imported: {crash}") from None


def check_file(name: str, data_dir: Path | None = None, case: str | None = None) -> list[Finding]:
    """Check the suite file, problem file or model called `name`, and return the findings."""
    if name.lower().endswith(".toml"):
        request = Request.of(name, data_dir=data_dir)
        suite = select_suite(request)
        find_entries(suite, [*suite.models, *suite.options], data_dir)
        select_shards(request, ["test"])
        return [Finding(f"suite '{suite.name}' has valid cases, models and options")]
    if is_python_file(name) and _defines_a_problem(Plugin.at(name), data_dir):
        if not (cases := standard_cases(Plugin.at(name), is_checked=False)):
            return [Finding("lists its cases", "give the class standard_p = (...)")]
        return [finding for standard_case in cases for finding in check_case(standard_case)]
    return check_model(name, data_dir, case)
