"""What a record states beside the scores: costs, transfers, notes, and where it came from."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bench_pde.adapters.baseline import Baseline
from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.files import write_text
from bench_pde.job import workspace
from bench_pde.job.creation import create_model
from bench_pde.job.definition import Job
from bench_pde.machine.timing import peak_device_bytes, peak_memory_bytes
from bench_pde.plugins import copies
from bench_pde.results import provenance
from bench_pde.results.record import Cost, Record
from bench_pde.scoring.predictions import Predictions, checked_prediction
from bench_pde.scoring.scorer import Scorer
from bench_pde.scoring.solver_beside import time_solver
from bench_pde.scoring.transfers import score_transfer
from bench_pde.watching.footprint import Footprint

RELOAD_TOLERANCE = 1e-4


def _reloaded(job: Job, model: Baseline) -> tuple[Baseline, str]:
    """The model as `verify` will have it, or else itself and a note on why that fails."""
    try:
        expected = checked_prediction(model, *job.data.trial_inputs(2)).copy()
        again = create_model(job)
        again.load(job.checkpoint)
        predicted = checked_prediction(again, *job.data.trial_inputs(2))
        if not np.abs(predicted - expected).max() <= RELOAD_TOLERANCE * np.abs(expected).max():
            raise UsageError("the reloaded model predicts otherwise")
    except (Exception, SystemExit) as error:
        return model, f"This record cannot be verified. Mend save and load: {job.reason(error)}"
    return again, ""


def _parameters(job: Job, model: Baseline) -> int | None:
    try:
        return model.known_parameters()
    except Exception as error:
        print(f"Warning: the parameters are not counted: {job.reason(error)}")
        return None


def outcome(
    job: Job, fit: workspace.Fit, predictions: Predictions, scores: Scorer, cores_claimed: bool
) -> dict[str, Any]:
    """Fields of the record."""
    model, seconds, solver = predictions.model, predictions.seconds_per_sample, None
    peak, device_peak = peak_memory_bytes(), peak_device_bytes(job.device)
    if job.data.solver:
        with suppress(ConvergenceError):  # Another solver made this data.
            solver = time_solver(model.task, predictions.split, model.options.predict_batch)
    reloaded, unverifiable = _reloaded(job, model) if fit.checkpoint else (model, "")
    if (fit.checkpoint and not unverifiable) or job.entry.track == "solver":
        workspace.settle(job)
    warnings = [f"Warning: {mistake}" for mistake in scores.likely_mistakes()]
    if note := " ".join(filter(None, [fit.note, unverifiable, *warnings])):
        print(note)
    path = job.entry.plugin.path
    return scores.record_fields() | {
        "cost": Cost(
            train_seconds=fit.seconds,
            predict_seconds_per_sample=seconds,
            cores_shared=predictions.cores_shared or not cores_claimed,
            parameters=_parameters(job, reloaded),
            peak_memory_bytes=max(peak, fit.peak_memory_bytes),
            peak_device_bytes=device_peak,
            solve_seconds=solver.solve_seconds if solver else None,
            speedup=solver.speedup(scores.metrics().mrh1, seconds) if solver else None,
            **job.data_cost(),
        ),
        "transfers": {
            name: score_transfer(model, one, path) for name, one in job.transfers.items()
        },
        "checkpoint": fit.checkpoint,
        "note": provenance.without_paths(note)[:2000],
        "history": fit.history,
        "solver_curve": solver.points if solver else [],
    }


def recorded(job: Job, fields: dict[str, Any], footprint: Footprint) -> Record:
    """The files that the adapter has read are noted and copied, for later runs and `verify`."""
    plugin = job.entry.plugin.having_read(footprint)
    if plugin.footprint.reads:
        write_text(
            job.results.footprint_path(plugin.digest), json.dumps(plugin.footprint.as_json())
        )
        copies.keep(plugin, job.data_dir)
    machine = {
        "hardware": provenance.hardware(job.device, job.threads),
        "device": job.device,
        "computed_by": provenance.computed_by(plugin),
    }
    job = replace(job, entry=replace(job.entry, plugin=plugin))
    return job.record(status="ok", machine=machine, **fields)
