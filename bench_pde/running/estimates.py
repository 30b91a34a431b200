"""What a run will cost, from a few measured steps, and the order that puts cheap models first."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from threadpoolctl import threadpool_limits

from bench_pde.data.build import solve_sample
from bench_pde.data.store import Shard
from bench_pde.errors import UsageError
from bench_pde.job.creation import create_model
from bench_pde.job.definition import Job
from bench_pde.machine.isolation import Crashed
from bench_pde.machine.timing import timed
from bench_pde.plugins.process import call_apart
from bench_pde.scoring.predictions import warm_up


@dataclass(frozen=True)
class ModelPlan:
    """One model's open jobs. Seconds are per job, and None where the model cannot tell."""

    jobs: list[Job]
    schedule_seconds: float | None = None
    predict_seconds: float = 0.0

    @property
    def seconds(self) -> float | None:
        if self.schedule_seconds is None:
            return None
        limit = self.jobs[0].max_train_seconds or math.inf
        return min(self.schedule_seconds, limit) + self.predict_seconds


def estimate_build_seconds(shards: Sequence[Shard]) -> float:
    """The time on one core, from a timed solve for each problem and grid."""
    per_sample: dict[object, float] = {}
    total = 0.0
    with threadpool_limits(1):
        for shard in shards:
            recipe = shard.recipe
            kind = (recipe.case.problem, recipe.reference_cells, recipe.level_cells)
            if kind not in per_sample:
                # The first solve compiles or loads the kernels.
                solve_sample(recipe, 0)
                per_sample[kind] = timed(partial(solve_sample, recipe, 0))[1]
            total += len(shard) * per_sample[kind]
    return total


def _estimate(job: Job) -> tuple[float, float] | None:
    """The seconds to fit and to predict the test split, where they can be told."""
    # A model that fails here fails again in its own job, which reports why.
    with suppress(Exception, SystemExit):
        model = create_model(job)
        is_solver = job.entry.track == "solver"
        fit = 0.0 if is_solver else model.estimate_seconds(job.train_counts, job.validation_count)
        if fit is not None:
            per_sample = min(warm_up(model, job.data, 2) for _ in range(2)) / 2
            return float(fit), per_sample * job.protocol.samples.test
    return None


def _estimate_all(jobs: list[Job]) -> list[tuple[float, float] | None]:
    return [*map(_estimate, jobs)]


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
        with suppress(Crashed, UsageError):
            first, estimate_all = group[0], partial(_estimate_all, group)
            found, _ = call_apart(first.entry.plugin, first.data_dir, estimate_all, first.threads)
            for job, estimate in zip(group, found, strict=True):
                plans[job.model] = ModelPlan(by_model[job.model], *(estimate or ()))

    def order(plan: ModelPlan) -> tuple[bool, bool, float]:
        entry = plan.jobs[0].entry
        return entry.track != "solver", entry.obeys_time_limit, plan.seconds or 0.0

    return sorted(plans.values(), key=order)
