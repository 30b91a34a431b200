"""Updates a record for `verify`, with newly timed predictions or with newly trained weights."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench_pde.models.baseline import Baseline
from bench_pde.models.predictions import Predictions
from bench_pde.results import provenance
from bench_pde.results.costs import Cost, Retimed
from bench_pde.results.directory import Results, directory_hash
from bench_pde.results.record import NEVER_IMPROVED, UNTRAINED, Divergence, Record
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.runner.job.curves import stored_curves
from bench_pde.runner.job.definition import data_cost
from bench_pde.runner.job.fitting import divergence, never_improved, timed_training
from bench_pde.runner.job.outcome import timed_cost
from bench_pde.scoring.solver_beside import time_beside
from bench_pde.system.timing import peak_device_bytes, peak_memory_bytes

REFITTED = "Its weights, scores and times are from a new fit by verify."
# These fields of a record say what was run, so a new training does not change them.
_DEFINITION = {
    *("format_version", "upgraded_from", "suite", "finding", "protocol", "case", "stored_case"),
    *("generation", "model", "builtin", "track", "card", "sources", "seed", "stochastic"),
    *("own_solver", "dimension"),
    *("options", "changed_options", "varied", "trials_run", "trials_stated", "command"),
    *("status", "split", "study", "source", "disqualified"),
}


def retimed(record: Record, predictions: Predictions, threads: int, is_trained: bool) -> Record:
    """Return the record with newly measured costs of prediction, and all else unchanged."""
    model, cost = predictions.model, record.cost
    assert record.metrics
    changes = {"cores_shared": predictions.cores_shared}
    fields = time_beside(predictions, record.metrics).record_fields(cost.model_copy(update=changes))
    retiming = Retimed(
        hardware=provenance.hardware(model.task.device, threads),
        device=model.task.device,
        commit=provenance.commit(),
        first_solve_seconds=record.training_solve_seconds,
    )
    notes = (record.note.replace(UNTRAINED, "").strip(), "" if is_trained else UNTRAINED)
    fields |= {"retimed": retiming, "note": " ".join(notes).strip()}
    return Record.model_validate(dict(record) | fields)


def refit(saved: SavedModel, model: Baseline) -> float:
    """Train the record's untrained model, and return the seconds that this took."""
    with TemporaryDirectory() as scratch:
        model.task = replace(model.task, scratch=Path(scratch))
        return timed_training(model, *saved.entry.samples(saved.data))


def _stored_weights(record: Record, model: Baseline, results: Results) -> str | None:
    """Save the model's weights in the record's job directory, and return their hash."""
    directory = results.job_directory(record.stored_location, record.hashes.job)
    directory.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=directory.parent, prefix=".refit-") as scratch:
        weights = Path(scratch, "model")
        weights.mkdir()
        model.save(weights)
        checkpoint_hash = directory_hash(weights)
        results.put_aside(directory, weights)
    return checkpoint_hash


def with_new_training(
    saved: SavedModel,
    predictions: Predictions,
    scores: Mapping[str, Any],
    train_seconds: float,
    results: Results,
) -> Record:
    """Store newly trained weights, and return their record.

    The record keeps no figure that was measured with other weights.
    """
    record, model, task = saved.record, predictions.model, predictions.model.task
    checkpoint_hash = _stored_weights(record, model, results)
    if checkpoint_hash == record.hashes.checkpoint:
        return record
    cost = Cost(
        train_seconds=train_seconds,
        predict_seconds_per_sample=predictions.seconds_per_sample,
        cores_shared=predictions.cores_shared,
        parameters=record.cost.parameters,
        peak_memory_bytes=peak_memory_bytes(),
        peak_device_bytes=peak_device_bytes(task.device),
        **data_cost(saved.entry, record.protocol, record.dimension),
    )
    diverged = divergence(model)
    machine = provenance.machine(
        task.device, task.threads, trained_in_tf32=saved.entry.trains_in_tf32
    )
    machine["computed_by"] = provenance.computed_by(saved.adapter)
    # Only the fields that define the job are carried over, so that a field which is added later
    # cannot go stale unnoticed.
    definition = {name: value for name, value in record if name in _DEFINITION}
    notes = [str(Divergence.model_validate(diverged))] if diverged else []
    notes += [NEVER_IMPROVED] if never_improved(model) else []
    notes += [record.note.replace(REFITTED, "").strip()] if record.disqualified else []
    measured = {
        **scores,
        **timed_cost(predictions, scores["metrics"], cost, record.split),
        "hashes": record.hashes.model_copy(update={"checkpoint": checkpoint_hash}),
        **stored_curves(model),
        "divergence": diverged,
        "never_improved": never_improved(model),
        "environment": provenance.environment(**machine),
        "note": " ".join([*notes, REFITTED]),
    }
    return Record.model_validate(definition | measured)
