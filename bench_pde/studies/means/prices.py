"""Measuring what the mean of a case's quantity costs, with or without a model."""

import math
import statistics
from collections.abc import Iterator
from functools import partial

from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.studies.means.estimator import Estimator, Goal
from bench_pde.studies.means.request import SAMPLING_METHODS, make_sampler
from bench_pde.studies.means.sampler import Sampler
from bench_pde.studies.means.stored import Estimates, Price
from bench_pde.study_tools.charges import model_of, outlay
from bench_pde.study_tools.workers import Workers
from bench_pde.system.timing import rounded

# Before a cost is extrapolated, up to this number of solves is spent on estimating the variances.
BASIS_SOLVES = 2000


def _solves(
    sampler: Sampler, method: str, plan: Estimates
) -> Iterator[tuple[float, float, bool, float]]:
    """Measure the cost of one method at each tolerance of the plan, as `estimate` would run it.

    Each result has the tolerance, the cost in solves, whether that cost is extrapolated, and the
    seconds of one solve. Once a run would exceed `plan.max_solves`, the remaining costs are
    extrapolated from the last run.
    """
    with Workers(sampler, 1) as workers:
        estimator, is_projected = None, False
        for tolerance in sorted(set(plan.tolerances), reverse=True):
            goal = Goal(tolerance)
            if estimator and not is_projected and _projected(estimator, goal) > plan.max_solves:
                is_projected = True
                _sample_for_extrapolation(estimator, goal, plan)
            if estimator and is_projected:
                yield tolerance, _projected(estimator, goal), True, estimator.solve_seconds
                continue
            estimator = Estimator(sampler, workers, is_quasi=method == "qmc")
            yield tolerance, estimator.reach(goal).solves, False, estimator.solve_seconds


def _sample_for_extrapolation(estimator: Estimator, goal: Goal, plan: Estimates) -> None:
    """Draw further samples, so that the cost of reaching `goal` can be extrapolated from them.

    Quasi-Monte Carlo gets more samples, since its rate of convergence must be estimated too.
    """
    if estimator.is_quasi:
        while 2 * (estimate := estimator.result()).solves < plan.max_solves:
            estimator.reach(Goal(0, 0.99 * estimate.standard_error))
    else:
        share = min(BASIS_SOLVES, plan.max_solves) / _projected(estimator, goal)
        estimator.reach(Goal(goal.relative / math.sqrt(share)))


def _projected(estimator: Estimator, goal: Goal) -> float:
    """Return the estimated total cost, in solves, with which the estimator would reach `goal`."""
    return (estimator.seconds + estimator.remaining_seconds(goal)) / estimator.solve_seconds


def priced(saved: SavedModel, plan: Estimates, device: str) -> Record:
    """Return the saved model's record, with the cost of the mean by each method and tolerance.

    This must run in the adapter's own process, on one core.
    """
    record, case, model = saved.record, saved.data.case, model_of(saved, device)
    *_, quantity = case.quantities
    sampler = partial(make_sampler, case, quantity, saved.data.cells, model=model, seed=record.seed)
    runs = {method: list(_solves(sampler(method), method, plan)) for method in SAMPLING_METHODS}
    unit = statistics.median(unit for by_tolerance in runs.values() for *_, unit in by_tolerance)
    prices = tuple(
        Price(
            quantity=quantity,
            method=f"model-{method}" if model else method,
            tolerance=tolerance,
            solves=rounded(solves),
            is_projected=is_projected,
            outlay=outlay(record, unit) if model else 0,
        )
        for method, by_tolerance in runs.items()
        for tolerance, solves, is_projected, _ in by_tolerance
    )
    assert record.statistics
    with_prices = record.statistics.model_copy(update={"estimates": prices})
    return record.model_copy(update={"statistics": with_prices})
