"""What `verify` may renew in a record: the cost of its predictions, or its weights."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench_pde.models.baseline import Baseline
from bench_pde.models.predictions import Predictions
from bench_pde.results import provenance
from bench_pde.results.directory import Results, directory_hash
from bench_pde.results.record import Record, Retimed
from bench_pde.scoring.solver_beside import time_beside

UNTRAINED = "Its cost was timed with untrained weights."
REFITTED = "Its weights and scores are from a new fit by verify, its training time from the first."


def retimed(record: Record, predictions: Predictions, threads: int, is_trained: bool) -> Record:
    """The record with new costs of a prediction. Its scores and its training stay as they were."""
    model, cost = predictions.model, record.cost
    assert record.metrics
    changes = {"cores_shared": predictions.cores_shared}
    fields = time_beside(predictions, record.metrics).record_fields(cost.model_copy(update=changes))
    again = Retimed(
        hardware=provenance.hardware(model.task.device, threads),
        device=model.task.device,
        commit=provenance.commit(),
        first_solve_seconds=record.training_solve_seconds,
    )
    notes = (record.note.replace(UNTRAINED, "").strip(), "" if is_trained else UNTRAINED)
    fields |= {"retimed": again, "note": " ".join(notes).strip()}
    return Record.model_validate(dict(record) | fields)


def with_weights(
    record: Record, model: Baseline, scores: Mapping[str, Any], results: Results
) -> Record:
    """Store a new fit. The record takes its scores, unless it has the very same weights."""
    directory = results.job_directory(record.stored_location, record.hashes.job)
    with TemporaryDirectory() as scratch:
        model.save(Path(scratch))
        weights = directory_hash(Path(scratch))
        place = results.set_aside(directory, weights) / "model"
        shutil.copytree(scratch, place, dirs_exist_ok=True)
    if weights == record.hashes.checkpoint:
        return record
    prices = {"estimates": record.statistics.estimates if record.statistics else ()}
    changes = {
        "hashes": record.hashes.model_copy(update={"checkpoint": weights}),
        "transfers": record.transfers | scores["transfers"],
        "statistics": scores["statistics"] and scores["statistics"].model_copy(update=prices),
        "note": f"{record.note.replace(REFITTED, '')} {REFITTED}".strip(),
    }
    return Record.model_validate({**dict(record), **scores, **changes})
