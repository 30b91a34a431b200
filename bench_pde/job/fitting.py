"""What happens inside a job's process: fit, save, score, and make the record."""

import errno
import json
import random
import shutil
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde.adapters.baseline import Baseline, Task
from bench_pde.errors import UsageError
from bench_pde.files import digest, write_text
from bench_pde.job.definition import Job
from bench_pde.job.scoring import evaluate_model, warm_up
from bench_pde.machine.isolation import report_progress
from bench_pde.machine.timing import peak_device_bytes, peak_memory_bytes, timed
from bench_pde.plugins import describe_failure
from bench_pde.results import provenance
from bench_pde.results.directory import directory_hash
from bench_pde.results.record import Cost, Record

FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
HISTORY_POINTS = 200


def create_seeded(create: Callable[[Task], Baseline], task: Task) -> Baseline:
    """Seed the global generators too, for adapters that draw from them."""
    random.seed(task.seed)
    np.random.seed(task.seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(task.seed)
        # Denormal numbers slow a CPU many times over, and are far below any error that we score.
        torch.set_flush_denormal(True)
        if task.device.startswith("cuda"):
            torch.cuda.set_device(task.device)
    return create(task)


def _create(job: Job, scratch: Path | None) -> Baseline:
    job.entry.plugin.load(Baseline)
    limit, cells = job.max_train_seconds, job.protocol.cells
    task = Task(job.case, cells, job.seed, job.device, limit, scratch, report_progress)
    return create_seeded(job.entry.create, task)


def _earlier_fit(job: Job) -> dict[str, Any] | None:
    """What a finished fit of this job noted, if its checkpoint is still as it was."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        fit: dict[str, Any] = json.loads((job.directory / "fit.json").read_text())
        checksum = fit.pop("checksum")
        if checksum == digest([fit, directory_hash(job.directory / "model")]) and fit["checkpoint"]:
            return fit
    return None


def _fit(job: Job, model: Baseline) -> dict[str, Any]:
    seconds, directory, note = 0.0, job.directory / "model", ""
    if job.entry.track != "solver":
        train, validation = job.samples()
        if torch := sys.modules.get("torch"):
            # The first optimiser imports torch's compiler: seconds that are no part of training.
            torch.optim.SGD([torch.zeros(1, requires_grad=True)])
        seconds = timed(lambda: model.fit(train, validation), job.device)[1] + model.resumed_seconds
    shutil.rmtree(directory, ignore_errors=True)
    if job.entry.track != "solver":
        directory.mkdir()
        try:
            model.save(directory)
        except UsageError as error:
            shutil.rmtree(directory)
            note = f"No checkpoint, so this record cannot be verified: {error}"
            print(note)
    stride = -(-len(model.history) // HISTORY_POINTS) or 1
    fit = {
        "seconds": seconds,
        "peak_memory_bytes": peak_memory_bytes(),
        "checkpoint": directory_hash(directory),
        "note": note,
        "history": [(int(s), float(f"{e:.5g}")) for s, e in model.history[::-stride][::-1]],
    }
    checksum = digest([fit, fit["checkpoint"]])
    write_text(job.directory / "fit.json", json.dumps(fit | {"checksum": checksum}))
    return fit


def _run(job: Job, cores_claimed: bool) -> Record:
    scratch = job.directory / "scratch"
    scratch.mkdir(parents=True, exist_ok=True)
    model = _create(job, scratch)
    if fit := _earlier_fit(job):
        model.load(job.directory / "model")
    else:
        fit = _fit(job, model)
    shutil.rmtree(scratch, ignore_errors=True)
    evaluation = evaluate_model(model, job.split("test"))
    cost = Cost(
        train_seconds=fit["seconds"],
        predict_seconds_per_sample=evaluation.seconds_per_sample,
        cores_shared=evaluation.cores_shared or not cores_claimed,
        parameters=model.count_parameters(),
        peak_memory_bytes=max(peak_memory_bytes(), fit["peak_memory_bytes"]),
        peak_device_bytes=peak_device_bytes(job.device),
        **job.data_cost(),
    )
    return job.record(
        status="ok",
        cost=cost,
        machine={"hardware": provenance.hardware(job.device, job.threads), "device": job.device},
        **{key: fit[key] for key in ("checkpoint", "note", "history")},
        **evaluation.scorer.record_fields(),
    )


def run_job(job: Job, cores_claimed: bool) -> Record:
    """A record whatever the model does. A full disk is not its fault, and is raised."""
    try:
        # As late as possible, since a user may edit or move the files while this process starts.
        job = job.located()
        return _run(job, cores_claimed)
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in FULL_DISK:
            raise
        write_text(job.directory / "traceback.txt", traceback.format_exc())
        return job.failure(describe_failure(error, job.entry.plugin.path))


def estimate_jobs(jobs: list[Job]) -> list[tuple[float, float] | None]:
    """For each job, the seconds to fit and to predict the test split, where they can be told."""

    def estimate(job: Job) -> tuple[float, float] | None:
        model, fit = _create(job, None), 0.0
        if job.entry.track != "solver":
            seconds = model.estimate_seconds(job.train_counts, job.validation_count)
            if seconds is None:
                return None
            fit = seconds
        return fit, min(warm_up(model, 2), warm_up(model, 2)) / 2 * job.protocol.samples.test

    estimates: list[tuple[float, float] | None] = [None] * len(jobs)
    for index, job in enumerate(jobs):
        # A model that fails here fails again in its own job, which reports why.
        with suppress(Exception, SystemExit):
            estimates[index] = estimate(job)
    return estimates
