"""Measuring what a suite's posteriors cost, with a record's model or without any model.

A cost is always the time of chains that converged. Its unit is the solver's time for one sample,
without the evaluation of kappa, as on the rest of a suite's page.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from timeit import timeit
from typing import Any, cast

import numpy as np

from bench_pde.data.generated import Generated
from bench_pde.data.sampling import draw
from bench_pde.fem.grid import Field
from bench_pde.fem.points import Points
from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.studies.posteriors import SAMPLER_REVISION
from bench_pde.studies.posteriors.chains import CHAINS, Chains
from bench_pde.studies.posteriors.evaluator import Evaluator, OutOfWork
from bench_pde.studies.posteriors.fitness import efficiency, jacobian_error
from bench_pde.studies.posteriors.likelihood import Likelihood
from bench_pde.studies.posteriors.measurements import Measurements
from bench_pde.studies.posteriors.moves import CorrectedMoves, PoorModel, SolverMoves
from bench_pde.studies.posteriors.stored import PosteriorPrice, PosteriorPrices, Posteriors
from bench_pde.study_tools.approximations import (
    Approximation,
    ModelFailed,
    coarser_levels,
    level,
    surrogate,
)
from bench_pde.study_tools.charges import model_of, outlay
from bench_pde.study_tools.workers import Workers
from bench_pde.system.files import digest, file_lock, write_text
from bench_pde.system.timing import rounded
from bench_pde.system.turns import in_turns

POINTS = Points(np.array([*np.ndindex(9, 9)]) / 10 + 0.1)
NOISE = 0.01
KEPT_DRAWS, COARSE_GRIDS = 256, 2
# A record stores this R-hat for chains that are too short to have one, and none that is larger.
LARGEST_R_HAT = 100


@dataclass(frozen=True)
class Run:
    """The outcome of chains on one task. `solves` and `r_hat` are as in `PosteriorPrice`."""

    solves: float | None = None
    r_hat: float | None = None
    y: tuple[list[float], ...] = ()
    """Some draws, if the chains converged."""


@dataclass(frozen=True)
class _Task:
    """One inverse problem, whose measurements are noisy values of the test sample `number`."""

    saved: SavedModel
    plan: Posteriors
    number: int

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of the task's measurements, evaluated by the solver alone."""
        case = self.saved.data.case
        solver = level(case, self.saved.data.cells)
        values = solver.outputs(case, POINTS, case.sample("test", self.number)[None])[0]
        size = NOISE * np.sqrt(np.square(values).mean(keepdims=True))
        values += size * draw(case.stored_name, "noise", self.number, "normal", len(values))
        return Likelihood(case, Measurements(POINTS, values, size), (solver,))

    def run(self, model: Approximation | None = None, *, with_gradient: bool = False) -> Run:
        """Sample the posterior on one core as `infer` does, with `model` proposing the steps."""
        likelihood, random = self.likelihood, np.random.default_rng(self.number)
        if model:
            likelihood = replace(likelihood, approximations=(*likelihood.approximations, model))
        with Workers(likelihood, 1) as workers:
            evaluator = Evaluator(likelihood, workers, self.plan.max_solves)
            if model:
                chains = Chains(CorrectedMoves(evaluator, random))
            else:
                chains = Chains(SolverMoves(evaluator, random, with_gradient=with_gradient))
            try:
                draws = chains.reach(self.plan.effective_samples)
            except OutOfWork:
                return Run(r_hat=min(chains.draws().r_hat, LARGEST_R_HAT))
            except PoorModel:
                return Run()
        y = np.concatenate(draws.y)
        kept = y[np.linspace(0, len(y) - 1, KEPT_DRAWS).astype(int)]
        return Run(evaluator.solves, draws.r_hat, kept.tolist())

    def solver_run(self, *, with_gradient: bool) -> Run:
        """Return the outcome of chains on the solver alone. It is cached on disk for all rows."""
        plan = self.plan.model_dump(exclude={"tasks"})
        key = [self.saved.record.hashes.data, self.number, plan, with_gradient, SAMPLER_REVISION]
        path = cast("Generated", self.saved.data).root / "posteriors" / f"{digest(key)}.json"
        with file_lock(path.with_suffix(".lock")):
            if not path.exists():
                write_text(path, json.dumps(asdict(self.run(with_gradient=with_gradient))))
            return Run(**json.loads(path.read_bytes()))

    @property
    def gradient_choices(self) -> tuple[bool, ...]:
        """The values of `with_gradient` that are possible for this case."""
        return (False,) if self.likelihood.slopes is None else (False, True)

    def true_draws(self) -> Field | None:
        """Return draws from the solver's posterior, or None if its chains did not converge."""
        runs = (self.solver_run(with_gradient=choice) for choice in self.gradient_choices)
        return next((np.array(run.y) for run in runs if run.y), None)

    def residuals(self, approximation: Approximation, y: Field) -> Field:
        """Return how far the values that `approximation` gives for y are from the measurements."""
        likelihood, batches = self.likelihood, y.reshape(-1, CHAINS, y.shape[1])
        values = np.concatenate(
            [approximation.outputs(likelihood.case, POINTS, batch) for batch in batches]
        )
        return likelihood.measurements.residuals(values)


def _total(runs: Iterable[Run]) -> dict[str, float | None]:
    """Return the total `solves` and the worst `r_hat` of the runs.

    The first run without a cost ends the sum, and makes `solves` None.
    """
    solves = r_hat = 0.0
    for run in runs:
        if run.solves is None or run.r_hat is None:
            return {"solves": None, "r_hat": run.r_hat and rounded(run.r_hat)}
        solves, r_hat = solves + run.solves, max(r_hat, run.r_hat)
    return {"solves": rounded(solves), "r_hat": rounded(r_hat)}


def _seconds(task: _Task, *models: Approximation) -> Field:
    """Time the solver and the models in turns. Return the median time of each for one sample."""
    case, (solver,) = task.likelihood.case, task.likelihood.approximations
    y = np.array([case.sample("test", index) for index in range(CHAINS)])
    calls = [partial(solver.solutions, case, case.inputs(y, solver.cells))]
    calls += [partial(model.outputs, case, POINTS, y) for model in models]
    turns = in_turns([partial(timeit, call, number=1) for call in calls])
    return np.asarray(np.median(turns.seconds, 0) / CHAINS)


def _fitness(model: Approximation, tasks: list[_Task]) -> dict[str, Any]:
    """Return a model's cost of one evaluation, its Jacobian error and its efficiencies."""
    case, (solver,) = tasks[0].likelihood.case, tasks[0].likelihood.approximations
    error = jacobian_error(case, solver, model, POINTS)
    solve_seconds, model_seconds = _seconds(tasks[0], model)
    figures = {
        "step": rounded(model_seconds / solve_seconds),
        "jacobian_error": error and rounded(error),
    }
    plain, shifted = [], []
    for task in tasks:
        if (y := task.true_draws()) is None:
            return figures
        exact, modelled = task.residuals(solver, y), task.residuals(model, y)
        plain.append(rounded(efficiency(exact, modelled)))
        shifted.append(rounded(efficiency(exact, modelled + (exact - modelled).mean(0))))
    return figures | {"efficiency": plain, "shifted_efficiency": shifted}


def _corrected(method: str, model: Approximation, tasks: list[_Task]) -> PosteriorPrice:
    """Return the cost of all tasks if `model` proposes the steps and the solver corrects them."""
    figures: dict[str, Any] = {"method": method, **_total(task.run(model) for task in tasks)}
    with suppress(ModelFailed):  # A model that raises has no such figures.
        figures |= _fitness(model, tasks)
    if model.model:
        record = tasks[0].saved.record
        figures["outlay"] = outlay(record, record.training_solve_seconds or _seconds(tasks[0])[0])
    return PosteriorPrice.model_validate(figures)


def priced(saved: SavedModel, plan: Posteriors, device: str) -> Record:
    """Return the saved model's record, with the cost of sampling the plan's posteriors.

    The record of the solver gets the costs of all methods that use no trained model.
    """
    tasks, cells = [_Task(saved, plan, number) for number in range(plan.tasks)], saved.data.cells
    if model := model_of(saved, device):
        prices = [_corrected("model", surrogate(saved.data.case, model, cells, POINTS), tasks)]
    else:
        prices = []
        for with_gradient in tasks[0].gradient_choices:
            method = "the solver, with its gradient" if with_gradient else "the solver"
            total = _total(task.solver_run(with_gradient=with_gradient) for task in tasks)
            prices.append(PosteriorPrice.model_validate({"method": method, **total}))
        grids = coarser_levels(saved.data.case, cells)[:COARSE_GRIDS]
        prices += [_corrected(grid.name, grid, tasks) for grid in grids]
    posteriors = PosteriorPrices(plan=plan, prices=tuple(prices), sampler=SAMPLER_REVISION)
    return saved.record.model_copy(update={"posteriors": posteriors})
