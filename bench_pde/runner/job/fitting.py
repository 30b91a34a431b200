"""A job's fitted model: from a checkpoint of the same training, or else fitted and saved now."""

import math
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile

from bench_pde.data.samples import Samples
from bench_pde.models.baseline import Baseline
from bench_pde.results.directory import directory_hash
from bench_pde.runner.job.creation import create_model, try_before_training
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.workspace import Fit
from bench_pde.system.answering import follow_validation
from bench_pde.system.timing import peak_memory_bytes, timed
from bench_pde.system.watching.footprint import Footprint

HISTORY_POINTS = 200


def learning_curve(model: Baseline) -> list[tuple[int, float]]:
    """Return the model's history as a record holds it: thinned out, and with its last point."""
    try:
        points = [(int(step), float(f"{float(error):.5g}")) for step, error in model.history]
    except (TypeError, ValueError, OverflowError):
        print("Warning: self.history is left out, as it is no list of (step, validation error).")
        return []
    points = [point for point in points if 0 <= point[0] < 2**63 and 0 <= point[1] < math.inf]
    stride = max(math.ceil(len(points) / HISTORY_POINTS), 1)
    return points[::-stride][::-1]


def divergence(model: Baseline) -> dict[str, int | None] | None:
    """Return when training diverged, as our trainer noted it or the model's history shows it."""
    # The history may be no list of (step, error), of which `learning_curve` warns.
    with suppress(TypeError, ValueError, OverflowError, LookupError):
        if noted := getattr(model.history, "divergence", None):
            return dict(zip(("step", "scored_step"), map(int, noted), strict=True))
        last = takewhile(lambda point: not math.isfinite(point[1]), reversed(model.history))
        if steps := [int(step) for step, _ in last]:
            return {"step": max(min(steps), 0)}
    return None


def timed_training(model: Baseline, train: Samples, validation: Samples) -> float:
    """Fit the model, and return the seconds, those of interrupted attempts included."""
    if torch := sys.modules.get("torch"):
        # The first optimiser imports torch's compiler: seconds that are no part of training.
        torch.optim.SGD([torch.zeros(1, requires_grad=True)])
    follow_validation(lambda: model.history[-1][1])
    return timed(lambda: model.fit(train, validation), model.task.device)[1] + model.resumed_seconds


def _save(job: Job, model: Baseline) -> str:
    """Returns a note if it cannot be saved, since it is scored all the same."""
    job.checkpoint.mkdir()
    try:
        model.save(job.checkpoint)
    except (Exception, SystemExit) as error:
        shutil.rmtree(job.checkpoint, ignore_errors=True)
        return f"No checkpoint, so this cannot be verified. Mend save: {job.reason(error)}"
    return ""


def fitted(
    job: Job, train: Samples, validation: Samples, footprint: Callable[[], Footprint]
) -> tuple[Baseline, Fit]:
    model = create_model(job, job.directory / "scratch")
    if (fit := Fit.read(job.directory)) and fit.checkpoint:
        try:
            model.load(job.checkpoint)
            print("takes its finished training over")
            return model, fit
        except (Exception, SystemExit) as error:
            print(f"fitting again, as the checkpoint does not load: {job.reason(error)}")
            model = create_model(job, job.directory / "scratch")
    job.results.put_aside(job.directory, job.checkpoint)
    try_before_training(model, job.data)
    seconds, note = 0.0, ""
    if job.entry.track != "solver":
        seconds, note = timed_training(model, train, validation), _save(job, model)
    facts = (
        seconds,
        peak_memory_bytes(),
        directory_hash(job.checkpoint),
        note,
        learning_curve(model),
    )
    fit = Fit(*facts, footprint().as_json(), divergence(model))
    fit.write(job.directory)
    return model, fit
