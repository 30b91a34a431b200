"""Timing a record's model again. Its scores and its training stay as they were."""

from bench_pde.models.predictions import Predictions
from bench_pde.results import provenance
from bench_pde.results.record import Record, Retimed
from bench_pde.scoring.solver_beside import time_beside

UNTRAINED = "Its cost was timed with untrained weights."


def retimed(record: Record, predictions: Predictions, threads: int, is_trained: bool) -> Record:
    """The record with new costs of a prediction."""
    model, cost = predictions.model, record.cost
    assert record.metrics
    changes = {"cores_shared": predictions.cores_shared}
    fields = time_beside(predictions, record.metrics.mrh1).record_fields(
        cost.model_copy(update=changes)
    )
    again = Retimed(
        hardware=provenance.hardware(model.task.device, threads),
        commit=provenance.commit(),
        first_solve_seconds=record.training_solve_seconds,
    )
    notes = (record.note.replace(UNTRAINED, "").strip(), "" if is_trained else UNTRAINED)
    fields |= {"retimed": again, "note": " ".join(notes).strip()}
    return Record.model_validate(dict(record) | fields)
