"""What a record's model makes the mean of its case's quantity cost: by runs, and by projection."""

import math
import statistics
from collections.abc import Iterator
from functools import partial

from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.studies.means.estimator import Estimator, Goal
from bench_pde.studies.means.request import METHODS, make_sampler
from bench_pde.studies.means.sampler import Sampler
from bench_pde.studies.means.stored import Estimates, Price
from bench_pde.studies.shared.charges import model_of, outlay
from bench_pde.studies.shared.workers import Workers
from bench_pde.system.timing import rounded

# Before a projection, so many solves are spent on knowing the variances, if the budget has them.
BASIS_SOLVES = 2000


def _solves(
    sampler: Sampler, method: str, plan: Estimates
) -> Iterator[tuple[float, float, bool, float]]:
    """Each tolerance, its solves, whether they are projected, and the seconds of a solve.

    Each run is one that `estimate` would make. The last goes on to be the basis of projections.
    """
    with Workers(sampler, 1) as workers:
        estimator, is_projected = None, False
        for tolerance in sorted(set(plan.tolerances), reverse=True):
            goal = Goal(tolerance)
            if estimator and not is_projected and _projected(estimator, goal) > plan.max_solves:
                is_projected = True
                _lay_the_basis(estimator, goal, plan)
            if estimator and is_projected:
                yield tolerance, _projected(estimator, goal), True, estimator.solve_seconds
                continue
            estimator = Estimator(sampler, workers, is_quasi=method == "qmc")
            yield tolerance, estimator.reach(goal).solves, False, estimator.solve_seconds


def _lay_the_basis(estimator: Estimator, goal: Goal, plan: Estimates) -> None:
    """Sample on, for a projection to `goal`. A rate needs more samples than a variance does."""
    if estimator.is_quasi:
        while 2 * (known := estimator.result()).solves < plan.max_solves:
            estimator.reach(Goal(0, 0.99 * known.standard_error))
    else:
        share = min(BASIS_SOLVES, plan.max_solves) / _projected(estimator, goal)
        estimator.reach(Goal(goal.relative / math.sqrt(share)))


def _projected(estimator: Estimator, goal: Goal) -> float:
    return (estimator.seconds + estimator.remaining_seconds(goal)) / estimator.solve_seconds


def priced(found: SavedModel, plan: Estimates, device: str) -> Record:
    """In the adapter's own process, on one core."""
    record, case, model = found.record, found.data.case, model_of(found, device)
    *_, quantity = case.quantities
    sampler = partial(make_sampler, case, quantity, found.data.cells, model=model, seed=record.seed)
    runs = {method: list(_solves(sampler(method), method, plan)) for method in METHODS}
    unit = statistics.median(unit for some in runs.values() for *_, unit in some)
    prices = tuple(
        Price(
            quantity=quantity,
            method=f"model-{method}" if model else method,
            tolerance=tolerance,
            solves=rounded(solves),
            is_projected=is_projected,
            outlay=outlay(record, unit) if model else 0,
        )
        for method, some in runs.items()
        for tolerance, solves, is_projected, _ in some
    )
    assert record.statistics
    with_prices = record.statistics.model_copy(update={"estimates": prices})
    return record.model_copy(update={"statistics": with_prices})
