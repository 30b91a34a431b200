"""What a suite's posteriors cost with a record's model, or without one: by runs, or projected."""

import json
import math
import time
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from bench_pde.data.generated import Generated
from bench_pde.data.sampling import draw
from bench_pde.data.suites import Posteriors
from bench_pde.fem.grid import Field
from bench_pde.fem.points import Points
from bench_pde.results.record import PosteriorPrice, PosteriorPrices, Record
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.studies.approximations import Approximation, coarser_levels, level, surrogate
from bench_pde.studies.charges import model_of, outlay
from bench_pde.studies.posteriors.chains import (
    CHAINS,
    LEAST_ACCEPTANCE,
    Chains,
    OutOfWork,
    PoorModel,
    cheapest_subchain,
)
from bench_pde.studies.posteriors.fitness import efficiency, jacobian_error
from bench_pde.studies.posteriors.likelihood import Likelihood
from bench_pde.studies.posteriors.measurements import Measurements
from bench_pde.studies.workers import Workers
from bench_pde.system.files import digest, file_lock, source_hash, write_text
from bench_pde.system.timing import rounded

POINTS = Points(np.array([*np.ndindex(9, 9)]) / 10 + 0.1)
NOISE = 0.01
KEPT_DRAWS, COARSE_GRIDS = 256, 2
# The R-hat of chains that have too few draws for one.
NO_DRAWS = 100


@dataclass(frozen=True)
class Run:
    """Chains on one task. Unless they finished, `solves` is projected."""

    solves: float
    is_projected: bool
    r_hat: float
    warm_up: float = 0
    memory: float = 0
    """With `warm_up`, in nominal solves: the work for each effective sample."""
    y: tuple[list[float], ...] = ()


@dataclass(frozen=True)
class _Task:
    found: SavedModel
    plan: Posteriors
    number: int

    @cached_property
    def likelihood(self) -> Likelihood:
        case, solver = self.found.data.case, level(self.found.data.cells)
        values = solver.outputs(case, POINTS, case.sample("test", self.number)[None])[0]
        size = NOISE * np.sqrt(np.square(values).mean(keepdims=True))
        values += size * draw(case.stored_name, "noise", self.number, "normal", len(values))
        return Likelihood(case, Measurements(POINTS, values, size), (solver,))

    def run(self, *model: Approximation, with_gradient: bool = False) -> Run:
        """As `infer` would, on one core."""
        posed = replace(self.likelihood, approximations=(*self.likelihood.approximations, *model))
        with Workers(posed, 1) as workers:
            chains = Chains(posed, workers, self.number, self.plan.max_solves)
            wanted, is_cut = self.plan.effective_samples, False
            try:
                draws = chains.reach(wanted, has_model=bool(model), with_gradient=with_gradient)
            except OutOfWork:
                draws, is_cut = chains.draws(), True
        memory = (chains.work - chains.warm_up_work) / max(draws.effective, 1)
        work = max(chains.work, chains.warm_up_work + wanted * memory if is_cut else 0)
        y = np.concatenate(draws.y) if draws.y.size else posed.parameters(chains.states.z)
        kept = y[np.linspace(0, len(y) - 1, KEPT_DRAWS).astype(int)].tolist()
        solves = work / chains.work * chains.seconds / chains.solve_seconds
        return Run(solves, is_cut, min(draws.r_hat, NO_DRAWS), chains.warm_up_work, memory, kept)

    @cached_property
    def solver_runs(self) -> list[Run]:
        """Without the gradient, and with it if there is one. All rows share them, as data."""
        key = [self.found.record.hashes.data, self.number, self.plan.model_dump(exclude={"tasks"})]
        name = digest([key, source_hash("studies/posteriors")])
        path = cast("Generated", self.found.data).root / "posteriors" / f"{name}.json"
        with file_lock(path.with_suffix(".lock")):
            if not path.exists():
                kinds = (False,) if self.likelihood.slopes is None else (False, True)
                runs = [asdict(self.run(with_gradient=kind)) for kind in kinds]
                write_text(path, json.dumps(runs))
            return [Run(**run) for run in json.loads(path.read_bytes())]

    def compared(self, model: Approximation) -> tuple[Field, Field]:
        """Over the solver's draws: the residuals of the solver and the model, and their seconds."""
        posed, best = self.likelihood, min(self.solver_runs, key=lambda run: run.r_hat)
        values, seconds = [], []
        for batch in np.reshape(best.y, (-1, CHAINS, posed.case.p)):
            for one in (*posed.approximations, model):
                begun = time.perf_counter()
                values.append(one.outputs(posed.case, POINTS, batch))
                seconds.append((time.perf_counter() - begun) / CHAINS)
        both = np.array([np.concatenate(values[k::2]) for k in (0, 1)])
        residuals = (both - posed.measurements.values) / posed.measurements.noise
        return residuals, np.median(np.reshape(seconds, (-1, 2)), 0)

    def run_or_projected(self, model: Approximation, step: float, shifted: float) -> Run | None:
        """None if the model is too poor. Only its chains show where it wrongly sees a posterior.

        If they are cut before their first draws, a projection takes the steps of the solver's.
        """
        # That of independent proposals whose weights are lognormal.
        acceptance = math.erfc(math.sqrt(max(-math.log(shifted or 1e-300), 0)) / 2)
        if acceptance < LEAST_ACCEPTANCE:
            return None
        try:
            run = self.run(model)
        except PoorModel:
            return None
        if run.r_hat < NO_DRAWS:
            return run
        plain = self.solver_runs[0]
        each = cheapest_subchain(max(plain.memory, 1), step, acceptance)[1]
        solves = plain.warm_up * step + self.plan.effective_samples * each
        return Run(max(solves, self.plan.max_solves), True, plain.r_hat)


def _price(method: str, runs: list[Run | None], **more: object) -> PosteriorPrice:
    known = [run for run in runs if run]
    totals = {
        "solves": rounded(sum(run.solves for run in known)) if all(runs) else None,
        "is_projected": any(run.is_projected for run in known),
        "r_hat": rounded(max(run.r_hat for run in known)) if all(runs) else None,
    }
    return PosteriorPrice.model_validate({"method": method} | totals | more)


def _corrected(method: str, model: Approximation, tasks: list[_Task]) -> PosteriorPrice:
    residuals, seconds = zip(*(task.compared(model) for task in tasks), strict=True)
    unit, own = np.median(seconds, 0).tolist()
    shifted = [efficiency(exact, r + (exact - r).mean(0)) for exact, r in residuals]
    posed = tasks[0].likelihood
    error = jacobian_error(posed.case, posed.approximations[0], model, POINTS)
    return _price(
        method,
        [
            task.run_or_projected(model, own / unit, e)
            for task, e in zip(tasks, shifted, strict=True)
        ],
        step=rounded(own / unit),
        outlay=outlay(tasks[0].found.record, unit) if model.model else 0,
        efficiency=[rounded(efficiency(*pair)) for pair in residuals],
        shifted_efficiency=[*map(rounded, shifted)],
        jacobian_error=error and rounded(error),
    )


def priced(found: SavedModel, plan: Posteriors, device: str) -> Record:
    """The solver's record gets the rivals: itself, and coarser grids in place of a model."""
    tasks, cells = [_Task(found, plan, number) for number in range(plan.tasks)], found.data.cells
    if model := model_of(found, device):
        prices = [_corrected("model", surrogate(model, cells, POINTS), tasks)]
    else:
        kinds = zip(*(task.solver_runs for task in tasks), strict=True)
        names = ("the solver", "the solver, with its gradient")
        prices = [_price(name, [*runs]) for name, runs in zip(names, kinds, strict=False)]
        prices += [_corrected(one.name, one, tasks) for one in coarser_levels(cells)[:COARSE_GRIDS]]
    posteriors = PosteriorPrices(plan=plan, prices=tuple(prices))
    return found.record.model_copy(update={"posteriors": posteriors})
