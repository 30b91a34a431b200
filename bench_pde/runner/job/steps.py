"""The steps of a job in its own process, which are the same for built-in and users' models."""

import traceback
from dataclasses import replace

from bench_pde.errors import NotApplicable
from bench_pde.fem.darcy import load_kernels
from bench_pde.fem.norms import mean_relative_error
from bench_pde.fem.omitted_dimension import running_for
from bench_pde.models.declared_inputs import require_dimension
from bench_pde.models.device_use import DeviceWatch
from bench_pde.models.predictions import Predictions
from bench_pde.results import provenance
from bench_pde.results.record import Record
from bench_pde.runner.job import workspace
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.fitting import fitted
from bench_pde.runner.job.outcome import outcome, recorded
from bench_pde.scoring.scorer import Scorer
from bench_pde.system.devices import require_working
from bench_pde.system.files import write_text


def _steps(job: Job, cores_claimed: bool) -> Record:
    """Read the data, fit the model, score its predictions, and return the record."""
    require_dimension(job.entry.dimensions, job.case, is_builtin=job.entry.plugin.is_builtin)
    if job.case.dimension == 3 and job.case.pde and not job.case.has_own_solver:
        preload(3)
    watch = DeviceWatch(job.device, job.entry.plugin)
    with workspace.opened(job) as adapter_so_far:
        (train, validation), test = job.samples(), job.data.split(job.split)
        job.data.require_paired([*train.stored_splits(), *validation.stored_splits(), test])
        model, fit = fitted(job, train, validation, adapter_so_far, watch)
        predictions = Predictions(model, test)
        scores = Scorer(test, predictions)
        # A model that has left its GPU idle is timed against the solver on the CPU.
        model.task = replace(model.task, device=watch.device_used(model))
        measured = outcome(job, fit, predictions, scores, cores_claimed)
    return recorded(job, measured, adapter_so_far())


def run_job(job: Job, cores_claimed: bool) -> Record:
    """Run a job in this process, and return its record, which reports any failure of the model."""
    try:
        # The code is located as late as possible, because a user may edit or move the files while
        # this process starts.
        job = job.located()
        require_working(job.device)
        with running_for(job.case.dimension):
            return _steps(job, cores_claimed)
    except NotApplicable as lack:
        return job.record(
            status="not applicable", note=f"{str(lack)[:1].upper()}{str(lack)[1:1999]}."
        )
    except (Exception, SystemExit) as error:
        reason = job.reason(error)
        write_text(job.directory / "traceback.txt", traceback.format_exc())
        return job.failure(reason)


def preload(dimension: int = 2) -> None:
    """Load the compiled kernels, so that no measured time includes that.

    The kernels for squares are loaded only once, before jobs are forked.
    """
    u = load_kernels(dimension)
    mean_relative_error(u, u, dimension=dimension)
    provenance.environment()
