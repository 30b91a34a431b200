"""Collects what a record states besides the scores: costs, studies, notes and provenance."""

import json
from dataclasses import replace
from typing import Any

from bench_pde.errors import ConvergenceError, UsageError, sentence
from bench_pde.fem.grid import Field
from bench_pde.models.baseline import Baseline
from bench_pde.models.predictions import Predictions, checked_prediction, prediction_gap
from bench_pde.results import provenance
from bench_pde.results.costs import Cost
from bench_pde.results.record import NEVER_IMPROVED, Divergence, Record
from bench_pde.results.scores import Metrics
from bench_pde.results.scrubbing import without_paths
from bench_pde.runner.job import workspace
from bench_pde.runner.job.attribution import attribution
from bench_pde.runner.job.creation import create_model
from bench_pde.runner.job.definition import Job, data_cost
from bench_pde.scoring.efforts import NoRoomForSolver
from bench_pde.scoring.scorer import Scorer
from bench_pde.scoring.solver_beside import time_beside
from bench_pde.scoring.validation import validation_mrh1
from bench_pde.system.files import write_text
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.sharing import share
from bench_pde.system.timing import peak_device_bytes, peak_memory_bytes

REPEAT_TOLERANCE = 1e-4
# A checkpoint may take this much space, which allows for float64 with an optimiser's state, or for
# text.
BYTES_PER_PARAMETER = 32
BYTES_BESIDE_PARAMETERS = 2**14
RANDOM = (
    "{} gives other values each time, as it does with dropout left on, so this score is one draw "
    "and cannot be verified. Call eval(), and keep randomness and state out of predict."
)


def _trial_prediction(job: Job, model: Baseline) -> Field:
    """Return the model's predictions for two trial samples."""
    return checked_prediction(model, job.data.trial_inputs(2)).copy()


def _differ(prediction: Field, other: Field) -> bool:
    """Return whether two predictions differ by more than rounding."""
    return prediction_gap(prediction, other) > REPEAT_TOLERANCE


def _reloaded(job: Job, model: Baseline, fit: workspace.Fit) -> tuple[Baseline, dict[str, str]]:
    """Reload the model from its checkpoint as `verify` will, and return it with any fault.

    The fault is a dictionary from a short label to a note for the user, and is empty if all is
    well. If the model cannot be reloaded faithfully, the original model is returned.
    """
    try:
        if _differ(expected := _trial_prediction(job, model), _trial_prediction(job, model)):
            return model, {"random predictions": RANDOM.format("predict")}
        if not fit.checkpoint:
            return model, {"cannot be saved": fit.note} if fit.note else {}
        reloaded = create_model(job)
        reloaded.load(job.checkpoint)
        if _differ(predicted := _trial_prediction(job, reloaded), _trial_prediction(job, reloaded)):
            return model, {"random predictions": RANDOM.format("After load, predict")}
        if _differ(predicted, expected):
            raise UsageError("the reloaded model gives different predictions")
    except (Exception, SystemExit) as error:
        advice = (
            f"This record cannot be verified. Fix the methods save and load: {job.reason(error)}"
        )
        return model, {"does not reload": advice}
    return reloaded, {}


def _parameters(job: Job, model: Baseline) -> int | None:
    """Return the model's number of parameters, or None if it cannot be counted reliably.

    The default count is discarded if the checkpoint is too large for it, because some weights must
    then have been missed.
    """
    try:
        count = model.known_parameters()
    except Exception as error:
        print(f"Warning: the parameters are not counted: {job.reason(error)}")
        return None
    saved = sum(path.stat().st_size for path in job.checkpoint.rglob("*") if path.is_file())
    has_default_count = type(model).count_parameters is Baseline.count_parameters
    if (
        has_default_count
        and count
        and saved > BYTES_PER_PARAMETER * count + BYTES_BESIDE_PARAMETERS
    ):
        print("Warning: some parameters were not found. Define count_parameters(self).")
        return None
    return count


def _mistakes(job: Job, scores: Scorer) -> dict[str, str]:
    """Return the likely mistakes in a model's predictions, as short labels with their messages."""
    if job.entry.plugin.is_builtin:  # A built-in may be weak, but makes none of these mistakes.
        return {}
    from bench_pde.scoring.likely_mistakes import TRUTH, likely_mistakes

    mistakes = likely_mistakes(*scores.sketches())
    # An exact solver's predictions are rightly the test solutions.
    return {} if job.entry.track == "solver" and mistakes == TRUTH else mistakes


def _validation_error(job: Job, model: Baseline, scores: Scorer) -> float | None:
    """Return the model's MRH1 on the validation samples, or None if it is unknown."""
    if job.split == "validation":
        return scores.metrics().mrh1
    return validation_mrh1(model, job.data.split("validation", job.validation_count))


def timed_cost(predictions: Predictions, errors: Metrics, cost: Cost, split: str) -> dict[str, Any]:
    """Return the record's fields on cost. On test samples, the solver is timed beside the model."""
    if predictions.split.source.solver and split == "test":
        try:
            return time_beside(predictions, errors).record_fields(cost)
        except (ConvergenceError, NoRoomForSolver) as error:
            print(f"This model has no cost in solves, as the solver could not be timed: {error}")
    return {"cost": cost}


def outcome(
    job: Job, fit: workspace.Fit, predictions: Predictions, scores: Scorer, cores_claimed: bool
) -> dict[str, Any]:
    """Check the scored model, and return the fields of its record that the job has measured."""
    model, device = predictions.model, predictions.model.task.device
    credit = attribution(job, fit, device)
    device_peaks = filter(None, (peak_device_bytes(device), fit.peak_device_bytes))
    cost = Cost(
        train_seconds=credit.train_seconds,
        predict_seconds_per_sample=predictions.seconds_per_sample,
        cores_shared=predictions.cores_shared or not cores_claimed,
        peak_memory_bytes=max(peak_memory_bytes(), fit.peak_memory_bytes),
        peak_device_bytes=max(device_peaks, default=None),
        **data_cost(job.entry, job.protocol, job.case.dimension),
    )
    timed = timed_cost(predictions, scores.metrics(), cost, job.split)
    reloaded, unverifiable = _reloaded(job, model, fit)
    if (fit.checkpoint and not unverifiable) or job.entry.track == "solver":
        workspace.settle(job)
    faults = unverifiable | _mistakes(job, scores)
    divergence = fit.divergence and Divergence.model_validate(fit.divergence)
    training = NEVER_IMPROVED if fit.never_improved else str(divergence or "")
    remarks = [training, *map(sentence, faults.values()), credit.note]
    if note := " ".join(filter(None, remarks)):
        print(note)
    path = job.entry.plugin.path
    return {
        **scores.record_fields(),
        **timed,
        "cost": timed["cost"].model_copy(update={"parameters": _parameters(job, reloaded)}),
        "validation_mrh1": _validation_error(job, model, scores),
        **{
            key: value
            for part in job.study_parts
            for key, value in part.measure(model, path).items()
        },
        "checkpoint": fit.checkpoint,
        "note": without_paths(note)[:2000],
        "divergence": divergence,
        "never_improved": fit.never_improved,
        "disqualified": next(iter(faults), None),
        "history": fit.history,
        "loss_history": fit.loss_history,
        "machine": credit.machine,
        "retimed": credit.retimed,
    }


def recorded(job: Job, fields: dict[str, Any], plugin: Plugin) -> Record:
    """Return the record of a successful job, from its measured fields.

    The files that the adapter `plugin` has read are noted and copied, for later runs and `verify`.
    """
    if plugin.digest != plugin.code.digest:
        write_text(job.results.reads_path(plugin.digest), json.dumps(plugin.stored_reads()))
        share(plugin, job.data_dir)
        if job.own_code:
            job.own_code.with_adapter(plugin).copy_to(job.results.root)
    machine = fields["machine"] | {"computed_by": provenance.computed_by(plugin)}
    job = replace(job, entry=replace(job.entry, plugin=plugin))
    return job.record(status="ok", **fields | {"machine": machine})
