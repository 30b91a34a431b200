"""The work of `[scaling]` in a run: a further job for each model, seed and number of samples."""

import uuid
from dataclasses import dataclass, replace

from bench_pde.data.suites import Suite
from bench_pde.errors import UsageError
from bench_pde.results.record import Record
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.study_part import StudyPart
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.study_work import StudyWork
from bench_pde.studies.scaling.steps import has_steps, with_equal_steps
from bench_pde.studies.scaling.stored import Scaling, ScalingTraining, steps_taken


@dataclass(frozen=True)
class Membership(StudyPart):
    """The mark of a job that belongs to the series of trainings around one ordinary job."""

    plan: Scaling
    ordinary_job: str

    def annotate(self, record: Record) -> Record:
        steps = steps_taken(record.history)
        training = ScalingTraining(plan=self.plan, ordinary_job=self.ordinary_job, steps=steps)
        return record.model_copy(update={"scaling": training})


class Work(StudyWork):
    def __init__(self, suite: Suite, request: Request) -> None:
        super().__init__(suite, request)
        self._plan: Scaling = dict(suite)["scaling"]
        if (largest := self._plan.train_samples[-1]) > suite.samples.train:
            raise UsageError(
                f"[scaling] asks for {largest:,} training samples, but suite '{suite.name}' has "
                f"only {suite.samples.train:,}. Lower that number, or raise samples.train."
            )

    def part_of(self, job: Job) -> Membership | None:
        # A command that sets the number of samples itself asks for that one training.
        if job.entry.track == "solver" or "train_samples" in job.entry.varied:
            return None
        return Membership(self._plan, job.hash)

    def further_jobs(self, job: Job) -> list[Job]:
        if not (membership := self.part_of(job)):
            return []
        counts = (count for count in self._plan.train_samples if count != job.train_counts[0])
        return [self._job_with(count, job, membership) for count in counts]

    def _job_with(self, count: int, ordinary: Job, membership: Membership) -> Job:
        """Return a job that repeats the ordinary job's training on `count` samples."""
        entry, changes = ordinary.entry, {"train_samples": count}
        if self._plan.equal == "steps" and has_steps(entry.options):
            changes |= with_equal_steps(entry.options, ordinary.train_counts[0], count)
        changed = [name for name, value in changes.items() if value != entry.options[name]]
        return replace(
            ordinary,
            entry=replace(
                entry,
                options=entry.options | changes,
                changed_options=tuple(dict.fromkeys([*entry.changed_options, *changed])),
                varied=(*entry.varied, "train_samples"),
            ),
            study="scaling",
            study_parts=(membership,),
            ordinary_settings=tuple(ordinary.settings),
            stored_hash=None,
            identity=uuid.uuid4().hex,
        )
