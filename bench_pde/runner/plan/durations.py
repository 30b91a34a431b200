"""Estimates the duration of a run from small grids, and orders its models with the cheap first."""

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

# Planning never solves on a grid with more cells than this, by its dimension.
SOLVED_CELLS = {2: 320, 3: 80}
# Up to TRIED_CELLS cells, a model is timed at its full size. On a larger grid, it is timed on one
# level after another, as long as a prediction on the next level should take at most QUICK_SECONDS.
TRIED_CELLS = {2: 80, 3: 20}
QUICK_SECONDS = 0.4


# Every job takes about this long to start its process, and to time the solver.
JOB_SECONDS = 4
# Reading or scoring a sample takes about as long as this number of solves.
HANDLING_SOLVES = 1
# A solve of the benchmark's solver takes about this long for each cell.
SOLVE_SECONDS_PER_CELL = 1e-7
# Timing a model against a problem's own solver takes about this number of solves.
TIMED_SOLVES = 50


@dataclass(frozen=True)
class ModelPlan:
    """The unfinished jobs of one model, and the estimated seconds of each job."""

    jobs: list[Job]
    seconds: float
    is_lower_bound: bool = False
    """Whether the training time is unknown, and so is missing from `seconds`."""
    fault: str = ""
    """The error that kept the model from estimating its time, if any."""


# A TimeEstimate holds the seconds to fit (None if unknown), the seconds to predict, and an error
# message.
TimeEstimate = tuple[float | None, float, str]


def _shrunk(recipe: Recipe) -> Recipe:
    """Return a recipe like this one, scaled down to a grid of at most SOLVED_CELLS cells."""
    if recipe.finest_cells <= (most := SOLVED_CELLS[recipe.case.dimension]):
        return recipe
    reference = recipe.reference_cells and most
    cells = max(most * recipe.cells // recipe.finest_cells, 5)
    level = recipe.level_cells and max(cells * recipe.level_cells // recipe.cells, 5)
    return replace(recipe, cells=cells, reference_cells=reference, level_cells=level)


def estimate_build_seconds(shards: Sequence[Shard]) -> float:
    """Estimate the seconds that one core needs to build these shards.

    One solve is timed for each problem and each kind of sample.
    """
    per_sample: dict[object, float] = {}
    total = 0.0
    with threadpool_limits(1):
        for shard in shards:
            recipe = shard.recipe
            kind = (recipe.case.problem, recipe.finest_cells, recipe.level_cells)
            if kind not in per_sample and (solver := recipe.case.own_solver):
                grids = filter(None, [recipe.level_cells or recipe.cells, recipe.reference_cells])
                per_sample[kind] = sum(map(solver.estimate_seconds, grids))
            elif kind not in per_sample:
                small = _shrunk(recipe)
                scale = (recipe.finest_cells / small.finest_cells) ** recipe.case.dimension
                per_sample[kind] = scale * least_seconds(partial(solve_sample, small, 0))
            total += len(shard) * per_sample[kind]
    return total


def _time_on_grid(job: Job, cells: int) -> tuple[Baseline, float]:
    """Create the job's model on a grid of `cells`, and return it with its time for one
    prediction.
    """
    data = replace(job.data, cells=cells)
    model = create_model(replace(job, data=data))
    predict = partial(checked_prediction, model, data.trial_inputs(1))
    return model, least_seconds(predict, job.device, tries_again_below=0.02)


def _time_on_quick_grid(job: Job) -> tuple[Baseline, float, float]:
    """Time the job's model on the finest grid where that is quick.

    Returns the model on that grid, its seconds for one prediction, and the factor by which that
    time grows on the job's own grid.
    """
    full, dimension, coarser_seconds = job.data.cells, job.case.dimension, None
    levels, growth = [], 2**dimension
    if full > TRIED_CELLS[dimension] and job.device == "cpu":
        levels = [cells for cells in level_cells(full)[:-1] if 2 * cells >= TRIED_CELLS[dimension]]
    with suppress(Exception):  # The model's options may not suit any other grid.
        for cells in levels:
            model, seconds = _time_on_grid(job, cells)
            # This part of the time grows with the cells, and the rest is overhead.
            gained = seconds - (coarser_seconds or seconds)
            growing = min(gained * growth / (growth - 1), seconds)
            if growing > 0 and seconds + (growth - 1) * growing > QUICK_SECONDS:
                return model, seconds, 1 + growing / seconds * ((full / cells) ** dimension - 1)
            coarser_seconds = seconds
    return *_time_on_grid(job, full), 1.0


def _estimate(job: Job) -> TimeEstimate:
    """Estimate the seconds for fitting a job's model, and for predicting the scored samples."""
    try:
        model, per_sample, growth = _time_on_quick_grid(job)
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


def _estimate_all(jobs: list[Job]) -> list[TimeEstimate]:
    """Estimate each job in this process, which sees only the job's own device."""
    return [_estimate(replace(job, device=confined(job.device))) for job in jobs]


def _estimate_apart(jobs: list[Job]) -> list[TimeEstimate]:
    """Estimate jobs that share an adapter and a device, together in one separate process."""
    first, estimate_all = jobs[0], partial(_estimate_all, jobs)
    plugin, device = first.entry.plugin, devices_meant(first.device)[0]
    tf32 = any(job.entry.trains_in_tf32 for job in jobs)
    try:
        return call_apart(
            plugin, first.data_dir, estimate_all, first.threads, device=device, allows_tf32=tf32
        )[0]
    except (Crashed, UsageError) as error:
        return [(None, 0.0, str(error))] * len(jobs)


def _plan(jobs: list[Job], estimate: TimeEstimate, solve_seconds: float) -> ModelPlan:
    """Return the plan for one model's jobs, from the estimate for the first of them.

    If a built-in model gives no estimate, it is assumed to cost as many solves as it did on the
    public leaderboard.
    """
    job, (fit, predicting, fault) = jobs[0], estimate
    if not job.fits_dimension:
        return ModelPlan(jobs, 0.0)
    count = getattr(job.protocol.samples, job.split)
    # The other costs are in solves of the benchmark's solver, so an own solver's time is no guide.
    timing_seconds = 0.0
    if job.case.has_own_solver:
        timing_seconds = TIMED_SOLVES * solve_seconds
        solve_seconds = SOLVE_SECONDS_PER_CELL * job.data.cells**job.case.dimension
    public = fit is None and job.entry.builtin and public_solves(job.suite, job.model)
    if public:
        fit, predicting = public[0] * solve_seconds, public[1] * count * solve_seconds
    handled = count + (job.train_counts[0] if fit is None else 0)
    seconds = min(fit or 0, job.max_train_seconds or math.inf) + predicting
    seconds += JOB_SECONDS + timing_seconds + HANDLING_SOLVES * handled * solve_seconds
    return ModelPlan(jobs, seconds, fit is None, fault)


def _plans(jobs: list[Job], has_device: bool) -> list[ModelPlan]:
    """Return a plan for each model, from jobs whose cases all have one dimension."""
    by_model: dict[str, list[Job]] = {}
    for job in jobs:
        by_model.setdefault(job.model, []).append(job)
    estimates: dict[str, TimeEstimate] = dict.fromkeys(by_model, (None, 0.0, ""))
    firsts = (group[0] for group in by_model.values() if group[0].fits_dimension)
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
    return [_plan(group, estimates[name], solve_seconds) for name, group in by_model.items()]


def plan_models(jobs: Sequence[Job], *, has_device: bool = True) -> list[ModelPlan]:
    """Estimate the cost of each model's jobs, and return the plans in the order to run them.

    Solvers come first, then the classical models, which have no training schedule, and then the
    networks. Within each group, the cheapest model comes first. A model's squares and cubes have
    separate plans. `has_device` is false if the jobs' GPU is on another machine.
    """
    plans = []
    for dimension in sorted({job.case.dimension for job in jobs}):
        plans += _plans([job for job in jobs if job.case.dimension == dimension], has_device)

    def order(plan: ModelPlan) -> tuple[bool, bool, float]:
        entry = plan.jobs[0].entry
        return entry.track != "solver", entry.obeys_time_limit, plan.seconds

    return sorted(plans, key=order)
