"""What happens inside a job's process: fit, save, score, and make the record."""

import json
import math
import shutil
import sys
import traceback
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde.adapters.baseline import Baseline
from bench_pde.errors import ConvergenceError, UsageError, is_full_disk
from bench_pde.files import write_text
from bench_pde.job import workspace
from bench_pde.job.creation import create_model, try_before_training
from bench_pde.job.definition import Job
from bench_pde.job.scoring import checked_prediction, evaluate_model, validation_inputs
from bench_pde.job.solver_beside import time_solver
from bench_pde.job.transfers import score_transfer
from bench_pde.job.workspace import Fit
from bench_pde.machine.devices import require_working
from bench_pde.machine.timing import peak_device_bytes, peak_memory_bytes, timed
from bench_pde.plugins import scope
from bench_pde.plugins.classes import Meaning
from bench_pde.plugins.source import describe_failure
from bench_pde.plugins.watching import Watcher
from bench_pde.results import provenance
from bench_pde.results.directory import directory_hash
from bench_pde.results.record import Cost, Record

HISTORY_POINTS = 200
RELOAD_TOLERANCE = 1e-4


def _reason(job: Job, error: BaseException) -> str:
    """A full disk is not the model's fault, and is raised."""
    if is_full_disk(error):
        raise error
    return describe_failure(error, job.entry.plugin.path)


def _training_hashes(job: Job) -> list[str]:
    """`Fit.hashes`: they stay the same when only the methods that follow `fit` are mended."""
    adapter, later = job.entry.plugin.load(Baseline), {"predict", "load", "count_parameters"}
    with suppress(Exception):
        meanings = [Meaning(adapter, later | {"save"}), Meaning(adapter, later)]
        if "predict" not in meanings[0].names:
            return [job.hash_with(meaning.digest) for meaning in meanings]
    return []


def _history(model: Baseline) -> list[tuple[int, float]]:
    try:
        points = [(int(step), float(f"{float(error):.5g}")) for step, error in model.history]
    except (TypeError, ValueError, OverflowError):
        print("Warning: self.history is left out, as it is no list of (step, validation error).")
        return []
    points = [point for point in points if 0 <= point[0] < 2**63 and 0 <= point[1] < math.inf]
    return points[:: -(-(-len(points) // HISTORY_POINTS) or 1)][::-1]


def _read_so_far(job: Job, watcher: Watcher) -> dict[str, Any] | None:
    """`Fit.footprint`. It leaves the adapter's own file out, since that may be mended."""
    if job.entry.plugin.is_builtin:
        return None
    found = watcher.footprint()
    others = tuple(read for read in found.reads if read.path != job.entry.plugin.path)
    return replace(found, reads=others).as_json()


def _fit(job: Job, model: Baseline, watcher: Watcher, hashes: list[str]) -> Fit:
    seconds, directory, note = 0.0, job.directory / "model", ""
    shutil.rmtree(directory, ignore_errors=True)
    if not job.entry.plugin.is_builtin:
        try_before_training(model)
    if job.entry.track != "solver":
        train, validation = job.samples()
        if torch := sys.modules.get("torch"):
            # The first optimiser imports torch's compiler: seconds that are no part of training.
            torch.optim.SGD([torch.zeros(1, requires_grad=True)])
        seconds = timed(lambda: model.fit(train, validation), job.device)[1] + model.resumed_seconds
        directory.mkdir()
        try:
            model.save(directory)
        except (Exception, SystemExit) as error:
            shutil.rmtree(directory, ignore_errors=True)
            note = f"No checkpoint, so this cannot be verified. Mend save: {_reason(job, error)}"
    fit = Fit(
        seconds,
        peak_memory_bytes(),
        directory_hash(directory),
        note,
        _history(model),
        _read_so_far(job, watcher),
        hashes,
    )
    (job.directory / workspace.UNSETTLED).touch()
    fit.write(job.directory)
    return fit


def _fitted(job: Job, watcher: Watcher) -> tuple[Baseline, Fit]:
    """The model from a checkpoint of the same training if there is one, or else fitted now."""
    scratch, hashes = job.directory / "scratch", []
    if not job.entry.plugin.is_builtin:
        hashes = _training_hashes(job)
        is_fresh = not (
            job.force or (job.directory / "fit.json").exists() or any(scratch.iterdir())
        )
        if hashes and is_fresh and (reads := workspace.take_over(job, hashes)):
            print("taking over the training of an attempt that failed afterwards")
            watcher.carry(reads)
    model = create_model(job, scratch)
    if (fit := Fit.read(job.directory)) and fit.checkpoint:
        try:
            model.load(job.directory / "model")
            return model, fit
        except (Exception, SystemExit) as error:
            print(f"fitting again, as the checkpoint does not load: {_reason(job, error)}")
            model = create_model(job, scratch)
    return model, _fit(job, model, watcher, hashes)


def _reloaded(job: Job, model: Baseline) -> Baseline:
    """The model as `verify` will have it. Raises if that predicts otherwise."""
    expected = checked_prediction(model, *validation_inputs(model.task, 2)).copy()
    again = create_model(job)
    again.load(job.directory / "model")
    predicted = checked_prediction(again, *validation_inputs(model.task, 2))
    if not np.abs(predicted - expected).max() <= RELOAD_TOLERANCE * np.abs(expected).max():
        raise UsageError("the reloaded model predicts otherwise")
    return again


def _parameters(job: Job, model: Baseline) -> int | None:
    try:
        return model.known_parameters()
    except Exception as error:
        print(f"Warning: the parameters are not counted: {_reason(job, error)}")
        return None


def _run(job: Job, cores_claimed: bool) -> Record:
    plugin, earlier = job.entry.plugin, workspace.prepare(job)
    require_working(job.device)
    journal = job.directory / workspace.JOURNAL
    watcher = scope.enter(plugin, job.data_dir, job.results.outputs(), journal)
    if not plugin.is_builtin:
        watcher.carry(earlier)
        watcher.note_named(json.dumps(job.entry.options).split('"'), plugin.path.parent)
    model, fit = _fitted(job, watcher)
    evaluation = evaluate_model(model, job.split("test"))
    peak, device_peak = peak_memory_bytes(), peak_device_bytes(job.device)
    solver = None
    with suppress(ConvergenceError):  # Another solver made this data.
        solver = time_solver(model.task, job.split("test"), model.options.predict_batch)
    # `verify` counts parameters on a reloaded model, so the record does too.
    counted = model
    notes, is_settled = [fit.note], bool(fit.checkpoint) or job.entry.track == "solver"
    if not plugin.is_builtin:
        try:
            counted = _reloaded(job, model) if fit.checkpoint else model
        except (Exception, SystemExit) as error:
            is_settled = False
            notes.append(
                f"This record cannot be verified. Mend save and load: {_reason(job, error)}"
            )
        notes += [f"Warning: {mistake}" for mistake in evaluation.scorer.likely_mistakes()]
    if is_settled:
        (job.directory / workspace.UNSETTLED).unlink(missing_ok=True)
        shutil.rmtree(job.directory / "scratch", ignore_errors=True)
    mrh1 = evaluation.scorer.metrics().mrh1
    cost = Cost(
        train_seconds=fit.seconds,
        predict_seconds_per_sample=evaluation.seconds_per_sample,
        cores_shared=evaluation.cores_shared or not cores_claimed,
        parameters=_parameters(job, counted),
        peak_memory_bytes=max(peak, fit.peak_memory_bytes),
        peak_device_bytes=device_peak,
        solve_seconds=solver.solve_seconds if solver else None,
        speedup=solver.speedup(mrh1, evaluation.seconds_per_sample) if solver else None,
        **job.data_cost(),
    )
    transfers = {
        name: score_transfer(model, test, plugin.path) for name, test in job.transfers.items()
    }
    job = _with_footprint(job, watcher)
    if note := " ".join(filter(None, notes)):
        print(note)
    machine = {"hardware": provenance.hardware(job.device, job.threads), "device": job.device}
    return job.record(
        status="ok",
        cost=cost,
        machine=machine | {"computed_by": provenance.computed_by(job.entry.plugin)},
        checkpoint=fit.checkpoint,
        note=provenance.without_paths(note)[:2000],
        history=fit.history,
        transfers=transfers,
        solver_curve=solver.points if solver else [],
        **evaluation.scorer.record_fields(),
    )


def _with_footprint(job: Job, watcher: Watcher) -> Job:
    """The job with all that its adapter has read, which is noted and copied for later."""
    if job.entry.plugin.is_builtin:
        return job
    watcher.stop()
    plugin = job.entry.plugin.having_read(watcher.footprint())
    if plugin.footprint and plugin.footprint.reads:
        write_text(job.results.footprint_path(plugin.key), json.dumps(plugin.footprint.as_json()))
        plugin.keep(job.data_dir)
    return replace(job, entry=replace(job.entry, plugin=plugin))


def kept_training(directory: Path) -> str:
    """What to add to the error of a job that may have failed after its training."""
    if not (fit := Fit.read(directory)) or not fit.hashes:
        return ""
    if not (fit.checkpoint or any((directory / "scratch").glob("*"))):
        return ""
    return "\nThe training is kept: mend only predict, save or load, and the next run uses it."


def run_job(job: Job, cores_claimed: bool) -> Record:
    """A record whatever the model does."""
    try:
        # As late as possible, since a user may edit or move the files while this process starts.
        job = job.located()
        return _run(job, cores_claimed)
    except (Exception, SystemExit) as error:
        reason = _reason(job, error)
        write_text(job.directory / "traceback.txt", traceback.format_exc())
        return job.failure(reason[:1800] + kept_training(job.directory))
