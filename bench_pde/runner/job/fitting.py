"""Provides a job's fitted model, by loading a checkpoint or by fitting and saving the model."""

import math
import shutil
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import takewhile

from bench_pde.data.samples import Samples
from bench_pde.models.baseline import Baseline
from bench_pde.models.device_use import DeviceWatch
from bench_pde.models.equation_rules import equation_use_checked
from bench_pde.results import provenance
from bench_pde.results.directory import directory_hash
from bench_pde.runner.job.creation import create_model, try_before_training
from bench_pde.runner.job.curves import stored_curves
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.workspace import HARDWARE_LOG, Fit
from bench_pde.system.answering import follow_validation
from bench_pde.system.files import write_text
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.timing import peak_device_bytes, peak_memory_bytes, timed


def divergence(model: Baseline) -> dict[str, int | None] | None:
    """Return the step at which training diverged, as fields of `Divergence`, or None.

    The step comes from the trainer's note, which also names the scored step, or else from the
    model's history.
    """
    # The history may not be a list of (step, error). `stored_curves` warns about that.
    with suppress(TypeError, ValueError, OverflowError, LookupError):
        if noted := getattr(model.history, "divergence", None):
            return dict(zip(("step", "scored_step"), map(int, noted), strict=True))
        last = takewhile(lambda point: not math.isfinite(point[1]), reversed(model.history))
        if steps := [int(step) for step, _ in last]:
            return {"step": max(min(steps), 0)}
    return None


def never_improved(model: Baseline) -> bool:
    """Return whether the trainer has noted that no step improved on the initial weights."""
    return getattr(model.history, "never_improved", False)


def timed_training(model: Baseline, train: Samples, validation: Samples) -> float:
    """Fit the model, and return the training time, including that of interrupted attempts."""
    if torch := sys.modules.get("torch"):
        # The first optimiser imports PyTorch's compiler, which takes seconds that are not training.
        torch.optim.SGD([torch.zeros(1, requires_grad=True)])
    follow_validation(lambda: model.history[-1][1])
    with equation_use_checked(model):
        _, seconds = timed(lambda: model.fit(train, validation), model.task.device)
    return seconds + model.resumed_seconds


def _save(job: Job, model: Baseline) -> str:
    """Save the model's checkpoint, and return "", or else a note on why that failed.

    A model that cannot be saved is still scored.
    """
    job.checkpoint.mkdir()
    try:
        model.save(job.checkpoint)
    except (Exception, SystemExit) as error:
        shutil.rmtree(job.checkpoint, ignore_errors=True)
        return (
            "No checkpoint was saved, so this cannot be verified. Fix the method save: "
            f"{job.reason(error)}"
        )
    return ""


def _hardware_of_attempts(job: Job) -> list[str]:
    """Log this attempt's hardware, and return any other hardware that earlier attempts used."""
    log, here = job.directory / HARDWARE_LOG, provenance.hardware(job.device, job.threads)
    can_resume = log.exists() and any((job.directory / "scratch").iterdir())
    attempts = dict.fromkeys([*(log.read_text("utf-8").splitlines() if can_resume else []), here])
    write_text(log, "\n".join(attempts))
    return [hardware for hardware in attempts if hardware != here]


def fitted(
    job: Job,
    train: Samples,
    validation: Samples,
    adapter_so_far: Callable[[], Plugin],
    watch: DeviceWatch,
) -> tuple[Baseline, Fit]:
    """Return the job's fitted model, and the facts about its training.

    The model is loaded from a finished checkpoint if there is one. Otherwise, it is trained and
    saved. `adapter_so_far` returns the adapter with the files that it has read up to now.
    """
    model = create_model(job, job.directory / "scratch")
    if (fit := Fit.read(job.directory)) and fit.checkpoint:
        try:
            model.load(job.checkpoint)
            print("reuses its finished training")
            return model, fit
        except (Exception, SystemExit) as error:
            print(f"fitting again, as the checkpoint does not load: {job.reason(error)}")
            model = create_model(job, job.directory / "scratch")
    job.results.put_aside(job.directory, job.checkpoint)
    try_before_training(model, job.data)
    seconds, note, other_hardware = 0.0, "", _hardware_of_attempts(job)
    if job.entry.track != "solver":
        watched: AbstractContextManager[None] = nullcontext()
        if job.tensorboard:
            from bench_pde.runner.job.events import written_for_tensorboard

            watched = written_for_tensorboard(model, job.tensorboard_folder)
        with watched:
            seconds = timed_training(model, train, validation)
        note = _save(job, model)
    device, curves = watch.device_used(model), stored_curves(model)
    fit = Fit(
        seconds=seconds,
        peak_memory_bytes=peak_memory_bytes(),
        checkpoint=directory_hash(job.checkpoint),
        note=note,
        history=curves["history"],
        loss_history=curves["loss_history"],
        footprint=adapter_so_far().stored_reads(),
        divergence=divergence(model),
        never_improved=never_improved(model),
        machine=provenance.machine(device, job.threads, trained_in_tf32=job.entry.trains_in_tf32),
        peak_device_bytes=peak_device_bytes(device),
        other_hardware=other_hardware if model.resumed_seconds else [],
    )
    fit.write(job.directory)
    (job.directory / HARDWARE_LOG).unlink()
    return model, fit
