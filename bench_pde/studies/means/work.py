"""The work of `[estimates]` in a run: measuring the cost of means with each model."""

from collections.abc import Callable
from functools import partial

from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.studies.means.stored import Estimates, prices_of
from bench_pde.study_tools.pricing import PricingWork


def _priced(saved: SavedModel, plan: Estimates, device: str) -> Record:
    # Only the adapter's process needs the sampler's libraries, which are slow to load.
    from bench_pde.studies.means.prices import priced

    return priced(saved, plan, device)


class Work(PricingWork):
    subject = "means"

    @property
    def _plan(self) -> Estimates:
        plan: Estimates = dict(self.suite)["estimates"]
        return plan

    @property
    def max_solves(self) -> int:
        return self._plan.max_solves

    def is_priced(self, record: Record) -> bool:
        known = {price.tolerance for price in prices_of(record) if "qmc" in price.method}
        return known == set(self._plan.tolerances)

    def measurement(self, saved: SavedModel, device: str) -> Callable[[], Record]:
        return partial(_priced, saved, self._plan, device)
