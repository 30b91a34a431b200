"""What a run will cost, scaled up from small grids, and the order that puts cheap models first."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from threadpoolctl import threadpool_limits

from bench_pde.data.build import solve_sample
from bench_pde.data.store import Recipe, Shard
from bench_pde.errors import Crashed, UsageError
from bench_pde.fem.grid import level_cells
from bench_pde.models.baseline import Baseline
from bench_pde.models.predictions import checked_prediction
from bench_pde.report.public import public_solves
from bench_pde.runner.job.creation import create_model
from bench_pde.runner.job.definition import Job
from bench_pde.system.devices import confined, devices_meant
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.timing import least_seconds

# A plan solves no finer grid than this.
SOLVED_CELLS = 320
# Up to so many cells, a model is tried at its full size. Above, it is tried on one level after
# another, as long as the next promises a prediction within so many seconds.
TRIED_CELLS = 80
QUICK_SECONDS = 0.4


# What any job takes to start its process, and to time the solver.
JOB_SECONDS = 4
# Reading a sample, or scoring it, takes about so many solves.
HANDLING_SOLVES = 1


@dataclass(frozen=True)
class ModelPlan:
    """One model's open jobs, and the seconds of each."""

    jobs: list[Job]
    seconds: float
    is_lower_bound: bool = False
    """Whether its training is unknown, and left out."""
    fault: str = ""
    """What kept the model from telling."""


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
    predict = partial(checked_prediction, model, data.trial_inputs(1))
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
    """The seconds to fit and to predict the samples that are scored."""
    try:
        model, per_sample, growth = _affordable(job)
        predicted = getattr(job.protocol.samples, job.split)
        if job.split == "test":
            predicted += job.validation_count
        predicting = growth * per_sample * predicted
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
    tf32 = any(job.entry.trains_in_tf32 for job in jobs)
    try:
        return call_apart(
            plugin, first.data_dir, estimate_all, first.threads, device=device, allows_tf32=tf32
        )[0]
    except (Crashed, UsageError) as error:
        return [(None, 0.0, str(error))] * len(jobs)


def _plan(jobs: list[Job], estimate: Estimate, solve_seconds: float) -> ModelPlan:
    """A built-in that gives no estimate takes as many solves as it did on the public board."""
    job, (fit, predicting, fault) = jobs[0], estimate
    count = getattr(job.protocol.samples, job.split)
    public = fit is None and job.entry.builtin and public_solves(job.suite, job.model)
    if public:
        fit, predicting = public[0] * solve_seconds, public[1] * count * solve_seconds
    handled = count + (job.train_counts[0] if fit is None else 0)
    seconds = min(fit or 0, job.max_train_seconds or math.inf) + predicting
    seconds += JOB_SECONDS + HANDLING_SOLVES * handled * solve_seconds
    return ModelPlan(jobs, seconds, fit is None, fault)


def plan_models(jobs: Sequence[Job], *, has_device: bool = True) -> list[ModelPlan]:
    """Solvers first, then models that have no schedule (the classical ones), then by cost."""
    by_model: dict[str, list[Job]] = {}
    for job in jobs:
        by_model.setdefault(job.model, []).append(job)
    estimates: dict[str, Estimate] = dict.fromkeys(by_model, (None, 0.0, ""))
    firsts = (group[0] for group in by_model.values())
    probes = [
        job for job in firsts if job.entry.can_estimate and (has_device or job.device == "cpu")
    ]
    # The rows of one adapter can share a process, and so can the built-ins on one device.
    groups: dict[object, list[Job]] = {}
    for job in probes:
        plugin = job.entry.plugin
        groups.setdefault(
            (plugin.is_builtin or plugin.path, plugin.uses_torch, job.device), []
        ).append(job)
    for group in groups.values():
        estimates |= zip((job.model for job in group), _estimate_apart(group), strict=True)
    shards = jobs[0].data.split("train", 1).shards
    solve_seconds = estimate_build_seconds(shards)
    plans = (_plan(group, estimates[name], solve_seconds) for name, group in by_model.items())

    def order(plan: ModelPlan) -> tuple[bool, bool, float]:
        entry = plan.jobs[0].entry
        return entry.track != "solver", entry.obeys_time_limit, plan.seconds

    return sorted(plans, key=order)
