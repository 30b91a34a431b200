"""The work of `[posteriors]` in a run: measuring the cost of posteriors with each model."""

from collections.abc import Callable
from functools import partial

from bench_pde.data.source import CaseData, Split
from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.runner.job.definition import Job
from bench_pde.studies.posteriors import SAMPLER_REVISION
from bench_pde.studies.posteriors.stored import Posteriors, prices_of
from bench_pde.study_tools.pricing import PricingWork
from bench_pde.study_tools.subject import require_square


def _priced(saved: SavedModel, plan: Posteriors, device: str) -> Record:
    # Only the adapter's process needs the sampler's libraries, which are slow to load.
    from bench_pde.studies.posteriors.prices import priced

    return priced(saved, plan, device)


class Work(PricingWork):
    subject = "posteriors"

    @property
    def _plan(self) -> Posteriors:
        plan: Posteriors = dict(self.suite)["posteriors"]
        return plan

    def splits(self, data: CaseData) -> list[Split]:
        require_square(data.case, "[posteriors]")
        return []

    def part_of(self, job: Job) -> None:
        require_square(job.case, "[posteriors]")

    @property
    def max_solves(self) -> int:
        return self._plan.max_solves

    def is_priced(self, record: Record) -> bool:
        stored = prices_of(record)
        return bool(stored and (stored.plan, stored.sampler) == (self._plan, SAMPLER_REVISION))

    def measurement(self, saved: SavedModel, device: str) -> Callable[[], Record]:
        return partial(_priced, saved, self._plan, device)
