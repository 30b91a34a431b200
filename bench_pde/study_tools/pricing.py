"""Measuring, after a run's jobs, what a task such as estimating a mean costs with each model."""

import threading
from collections.abc import Callable, Sequence
from typing import ClassVar

from bench_pde.errors import ConvergenceError, Crashed, UsageError
from bench_pde.report.formats import counted
from bench_pde.results.record import Record, read_record
from bench_pde.results.saved.saved_model import SavedModel, lacks_checkpoint
from bench_pde.runner.job.definition import Job
from bench_pde.runner.plan.slots import gpu_of, local_slots
from bench_pde.runner.plan.study_work import StudyWork
from bench_pde.system.devices import confined, devices_meant
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.processes import Listener
from bench_pde.system.threads import map_in_threads


class PricingWork(StudyWork):
    """The work of a study that adds costs to the record of each model's first seed."""

    subject: ClassVar[str]
    """The plural noun for what is costed, such as "means"."""

    @property
    def max_solves(self) -> int:
        """The limit on the work of one measurement, in solves."""
        raise NotImplementedError

    def is_priced(self, record: Record) -> bool:
        """Return whether the record already has the costs that the suite asks for."""
        raise NotImplementedError

    def measurement(self, saved: SavedModel, device: str) -> Callable[[], Record]:
        """Return a function that gives the record with its costs, for the adapter's process."""
        raise NotImplementedError

    def after_jobs(self, jobs: Sequence[Job], records: Sequence[Record]) -> None:
        """Measure the missing costs on this machine, with one core for each record."""
        succeeded = {record.location for record in records if record.statistics}
        due = []
        for job in jobs:
            if job.seed == 0 and not job.study and job.location in succeeded:
                # Another study may have added to the record since the job ended.
                record = read_record(job.results.record_path(job.location))
                if not (self.is_priced(record) or lacks_checkpoint(record, job.results)):
                    due.append((job, record))
        if due:
            print(
                f"Measuring the cost of {self.subject} for {counted(len(due), 'row')}, by runs of "
                f"up to {self.max_solves:,} solves"
            )
            slots = 1 if gpu_of(jobs) else local_slots(self.request, jobs)
            list(map_in_threads(self._add_costs, due, slots))

    def _add_costs(self, job_and_record: tuple[Job, Record], cancelled: threading.Event) -> None:
        """Measure the costs of one record in a new process, and save the record with them."""
        job, record = job_and_record
        checkpoint = None if record.track == "solver" else job.results.checkpoint(record)
        saved = SavedModel(record, job.entry.plugin, job.data, checkpoint)
        device = devices_meant(job.device)[0]
        try:
            priced, _ = call_apart(
                saved.adapter,
                job.data_dir,
                self.measurement(saved, confined(device)),
                listener=Listener(cancelled=cancelled),
                device=device,
            )
        except (UsageError, ConvergenceError, Crashed) as error:
            print(f"{job.label}: the cost of its {self.subject} could not be measured: {error}")
            return
        job.results.save(priced)
        print(f"{job.label}: measured the cost of its {self.subject}")
