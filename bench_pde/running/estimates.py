"""What a run will cost, scaled up from small grids, and the order that puts cheap models first."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from threadpoolctl import threadpool_limits

from bench_pde.adapters.baseline import Baseline
from bench_pde.data.build import solve_sample
from bench_pde.data.store import Recipe, Shard
from bench_pde.errors import UsageError
from bench_pde.fem.grid import level_cells
from bench_pde.job.creation import create_model
from bench_pde.job.definition import Job
from bench_pde.machine.devices import confined, devices_meant
from bench_pde.machine.isolation import Crashed
from bench_pde.machine.timing import least_seconds
from bench_pde.plugins.loading import describe_failure
from bench_pde.plugins.process import call_apart
from bench_pde.scoring.predictions import checked_prediction

# A plan solves no finer grid than this.
SOLVED_CELLS = 320
# Up to so many cells, a model is tried at its full size. Above, it is tried on one level after
# another, as long as the next promises a prediction within so many seconds.
TRIED_CELLS = 80
QUICK_SECONDS = 0.4


@dataclass(frozen=True)
class ModelPlan:
    """One model's open jobs. Seconds are per job, and None where the model cannot tell."""

    jobs: list[Job]
    schedule_seconds: float | None = None
    predict_seconds: float = 0.0
    fault: str = ""
    """What kept it from telling."""

    @property
    def seconds(self) -> float | None:
        if self.schedule_seconds is None:
            return None
        limit = self.jobs[0].max_train_seconds or math.inf
        return min(self.schedule_seconds, limit) + self.predict_seconds


Estimate = tuple[float | None, float, str]


def _shrunk(recipe: Recipe) -> Recipe:
    if recipe.finest_cells <= SOLVED_CELLS:
        return recipe
    reference = recipe.reference_cells and SOLVED_CELLS
    cells = max(SOLVED_CELLS * recipe.cells // recipe.finest_cells, 5)
    level = recipe.level_cells and max(cells * recipe.level_cells // recipe.cells, 5)
    return replace(recipe, cells=cells, reference_cells=reference, level_cells=level)


def estimate_build_seconds(shards: Sequence[Shard]) -> float:
    """The time on one core, from a timed solve for each problem and kind of sample."""
    per_sample: dict[object, float] = {}
    total = 0.0
    with threadpool_limits(1):
        for shard in shards:
            recipe = shard.recipe
            kind = (recipe.case.problem, recipe.finest_cells, recipe.level_cells)
            if kind not in per_sample:
                small = _shrunk(recipe)
                scale = (recipe.finest_cells / small.finest_cells) ** 2
                per_sample[kind] = scale * least_seconds(partial(solve_sample, small, 0))
            total += len(shard) * per_sample[kind]
    return total


def _tried(job: Job, cells: int) -> tuple[Baseline, float]:
    """The job's model on this grid, and its seconds to predict a sample."""
    data = replace(job.data, cells=cells)
    model = create_model(replace(job, data=data))
    predict = partial(checked_prediction, model, *data.trial_inputs(1))
    return model, least_seconds(predict, job.device, tries_again_below=0.02)


def _affordable(job: Job) -> tuple[Baseline, float, float]:
    """The model on a grid where it is quick, its seconds there, and their growth to full size."""
    full, below = job.data.cells, None
    levels = [cells for cells in level_cells(full)[:-1] if 2 * cells >= TRIED_CELLS]
    with suppress(Exception):  # Its options may suit no other grid.
        for cells in levels if full > TRIED_CELLS and job.device == "cpu" else ():
            model, seconds = _tried(job, cells)
            # This part of the time grows with the cells, and the rest is overhead.
            growing = min((seconds - below) * 4 / 3, seconds) if below else 0
            if growing > 0 and seconds + 3 * growing > QUICK_SECONDS:
                return model, seconds, 1 + growing / seconds * ((full / cells) ** 2 - 1)
            below = seconds
    return *_tried(job, full), 1.0


def _estimate(job: Job) -> Estimate:
    """The seconds to fit and to predict the test split."""
    try:
        model, per_sample, growth = _affordable(job)
        predicting = growth * per_sample * getattr(job.protocol.samples, job.split)
        if model.trains_on_crops and model.task.cells != job.data.cells:
            model, growth = create_model(job), 1.0
        counts = job.train_counts[: len(level_cells(model.task.cells))]
        is_solver = job.entry.track == "solver"
        is_fitted = is_solver or (not job.force and (job.directory / "fit.json").exists())
        fit = 0.0 if is_fitted else model.estimate_seconds(counts, job.validation_count)
        return fit and growth * float(fit), predicting, ""
    except (Exception, SystemExit) as error:
        return None, 0.0, describe_failure(error, job.entry.plugin.path).partition("\n")[0]


def _estimate_all(jobs: list[Job]) -> list[Estimate]:
    return [_estimate(replace(job, device=confined(job.device))) for job in jobs]


def _estimate_apart(jobs: list[Job]) -> list[Estimate]:
    first, estimate_all = jobs[0], partial(_estimate_all, jobs)
    plugin, device = first.entry.plugin, devices_meant(first.device)[0]
    try:
        return call_apart(plugin, first.data_dir, estimate_all, first.threads, device=device)[0]
    except (Crashed, UsageError) as error:
        return [(None, 0.0, str(error))] * len(jobs)


def plan_models(jobs: Sequence[Job], *, measure: bool = True) -> list[ModelPlan]:
    """Solvers first, then models that give no estimate (the classical ones), then by cost."""
    by_model: dict[str, list[Job]] = {}
    for job in jobs:
        by_model.setdefault(job.model, []).append(job)
    plans = {name: ModelPlan(group) for name, group in by_model.items()}
    probes = [group[0] for group in by_model.values() if measure and group[0].entry.can_estimate]
    # Built-ins can share a process.
    builtins = [job for job in probes if job.entry.plugin.is_builtin]
    for group in filter(None, [builtins, *([job] for job in probes if job not in builtins)]):
        for job, estimate in zip(group, _estimate_apart(group), strict=True):
            plans[job.model] = ModelPlan(by_model[job.model], *estimate)

    def order(plan: ModelPlan) -> tuple[bool, bool, float]:
        entry = plan.jobs[0].entry
        return entry.track != "solver", entry.obeys_time_limit, plan.seconds or 0.0

    return sorted(plans.values(), key=order)
