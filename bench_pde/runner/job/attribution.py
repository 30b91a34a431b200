"""Credits a training's time to the hardware that trained, which may not be the one that scores."""

from dataclasses import dataclass
from typing import Any

from bench_pde.results import provenance
from bench_pde.results.costs import Retimed
from bench_pde.results.record import Record
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.workspace import Fit

_MACHINE_FIELDS = {"hardware", "device", "threads", "tf32"}


@dataclass(frozen=True)
class Attribution:
    """The hardware that trained a model, and the training time that can be credited to it."""

    machine: dict[str, Any]
    """The fields of the record's environment that say where the model was trained."""
    train_seconds: float | None
    retimed: Retimed | None = None
    """The hardware on which the model was scored, if it was trained elsewhere."""
    note: str = ""


def _earlier_record(job: Job, fit: Fit) -> Record | None:
    """Return a record of this same training, preferably one that has timed a solve, or None."""
    records = [
        record
        for record in job.results.records_of_case(job.suite, job.case.name)
        if (record.hashes.job, record.hashes.checkpoint) == (job.hash, fit.checkpoint)
        and record.cost.train_seconds == fit.seconds
    ]
    return max(records, key=lambda record: bool(record.training_solve_seconds), default=None)


def attribution(job: Job, fit: Fit, device: str) -> Attribution:
    """Return where the job's model was trained, given the device on which it has now predicted."""
    here = provenance.machine(device, job.threads, trained_in_tf32=job.entry.trains_in_tf32)
    if fit.other_hardware:
        others = " and ".join(fit.other_hardware)
        note = f"Its training took {fit.seconds:,.0f} s in all, and a part of it ran on {others}."
        return Attribution(here, None, note=note)
    if job.entry.track == "solver":
        return Attribution(here, fit.seconds)
    if fit.machine and fit.machine["hardware"] == here["hardware"]:
        return Attribution(here | {"tf32": here["tf32"] or fit.machine["tf32"]}, fit.seconds)
    earlier = _earlier_record(job, fit)
    machine = fit.machine or (earlier and earlier.environment.model_dump(include=_MACHINE_FIELDS))
    if not machine:
        return Attribution(here, None, note="It is not known which hardware trained it.")
    if machine["hardware"] == here["hardware"]:
        return Attribution(machine, fit.seconds)
    retimed = Retimed(
        hardware=here["hardware"],
        device=device,
        commit=provenance.commit(),
        first_solve_seconds=earlier.training_solve_seconds if earlier else None,
    )
    return Attribution(machine, fit.seconds, retimed)
