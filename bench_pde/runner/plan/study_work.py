"""The interface through which a study takes part in a run."""

from collections.abc import Sequence
from dataclasses import replace

from bench_pde.data.source import CaseData, Split
from bench_pde.data.suites import Suite
from bench_pde.results.record import Record
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.study_part import StudyPart
from bench_pde.runner.plan.request import Request
from bench_pde.study_list import studies_of_suite


class StudyWork:
    """One study's work in one run. The module `work` of a study has a subclass `Work`.

    The methods that take jobs are called only in a run that scores on the test samples.
    """

    def __init__(self, suite: Suite, request: Request) -> None:
        self.suite, self.request = suite, request

    def splits(self, data: CaseData) -> list[Split]:
        """Return the further data that the study needs for one case, which `build` solves too."""
        return []

    def part_of(self, job: Job) -> StudyPart | None:
        """Return what the study adds to one of the run's ordinary jobs, if anything."""
        return None

    def further_jobs(self, job: Job) -> list[Job]:
        """Return the jobs that the study derives from an ordinary job. They must set `study`."""
        return []

    def after_jobs(self, jobs: Sequence[Job], records: Sequence[Record]) -> None:
        """Do the work that needs the run's finished records, and save the records that change."""


def study_work(suite: Suite, request: Request) -> list[StudyWork]:
    """Return the work of each study whose table the suite has."""
    return [study.module("work").Work(suite, request) for study in studies_of_suite(suite)]


def with_studies(jobs: Sequence[Job], works: Sequence[StudyWork]) -> list[Job]:
    """Return the jobs with the studies' parts added, followed by the studies' own jobs."""
    ordinary = [
        replace(job, study_parts=tuple(part for work in works if (part := work.part_of(job))))
        for job in jobs
    ]
    return ordinary + [own for work in works for job in jobs for own in work.further_jobs(job)]
