"""What a record's model makes the mean of its case's quantity cost: by runs, and by projection."""

import math
import statistics
from collections.abc import Iterator

from bench_pde.data.suites import Estimates
from bench_pde.results.record import Price, Record
from bench_pde.results.saved.loaded_model import LoadedModel
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.studies.means.estimator import Estimator, Goal
from bench_pde.studies.means.request import METHODS, make_sampler
from bench_pde.studies.means.sampler import Sampler
from bench_pde.studies.means.workers import Workers
from bench_pde.system.process_state import ProcessState

# Its record holds the prices of the classical methods.
SOLVER = "multigrid"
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


def _outlay(record: Record, sample_seconds: float) -> float:
    """Data and training, in solves."""
    cost = record.cost
    data = (cost.full_solves_spent or 0) + (cost.validation_samples or 0)
    threads = (record.environment.threads or 1) if record.environment.device == "cpu" else 1
    return data + (cost.train_seconds or 0) * threads / sample_seconds


def prices(found: SavedModel, plan: Estimates, device: str) -> tuple[Price, ...]:
    """In the adapter's own process, on one core."""
    record, case = found.record, found.data.case
    *_, quantity = case.equation.quantities
    is_classical = record.builtin and record.label == SOLVER
    model = None if is_classical else LoadedModel(found, found.model(device), ProcessState({}))
    results = []
    for method in METHODS if is_classical else ("mc",):
        sampler = make_sampler(case, quantity, found.data.cells, method, model, record.seed)
        runs = list(_solves(sampler, method, plan))
        outlay = _outlay(record, statistics.median(unit for *_, unit in runs))
        results += [
            Price(
                quantity=quantity,
                method=method if is_classical else "model",
                tolerance=tolerance,
                solves=float(f"{solves:.4g}"),
                is_projected=is_projected,
                outlay=0 if is_classical else float(f"{outlay:.4g}"),
            )
            for tolerance, solves, is_projected, _ in runs
        ]
    return tuple(results)
