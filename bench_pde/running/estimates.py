"""What a run will cost, from a few measured steps, and the order that puts cheap models first."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from threadpoolctl import threadpool_limits

from bench_pde.adapters.baseline import Baseline
from bench_pde.data.build import solve_sample
from bench_pde.data.store import Shard
from bench_pde.job.definition import Job
from bench_pde.job.fitting import estimate_jobs
from bench_pde.machine.isolation import Crashed, Listener, call_isolated
from bench_pde.machine.timing import timed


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
            split = shard.split
            kind = (split.case.problem, split.reference_cells, split.level_cells)
            if kind not in per_sample:
                # The first solve compiles or loads the kernels.
                solve_sample(split, 0)
                per_sample[kind] = timed(partial(solve_sample, split, 0))[1]
            total += len(shard) * per_sample[kind]
    return total


def _can_estimate(job: Job) -> bool:
    adapter = job.entry.plugin.load(Baseline)
    return job.entry.track == "solver" or adapter.estimate_seconds is not Baseline.estimate_seconds


def plan_models(jobs: Sequence[Job], *, measure: bool = True) -> list[ModelPlan]:
    """Solvers first, then models that give no estimate (the classical ones), then by cost."""
    by_model: dict[str, list[Job]] = {}
    for job in jobs:
        by_model.setdefault(job.entry.name, []).append(job)
    plans = {name: ModelPlan(group) for name, group in by_model.items()}
    probes = [group[0] for group in by_model.values() if measure and _can_estimate(group[0])]
    if probes:
        with suppress(Crashed):
            listener = Listener(on_output=lambda _: None)
            found = call_isolated(estimate_jobs, probes, threads=jobs[0].threads, listener=listener)
            for job, estimate in zip(probes, found, strict=True):
                plans[job.entry.name] = ModelPlan(by_model[job.entry.name], *(estimate or ()))

    def order(plan: ModelPlan) -> tuple[bool, bool, float]:
        entry = plan.jobs[0].entry
        return entry.track != "solver", entry.obeys_time_limit, plan.seconds or 0.0

    return sorted(plans.values(), key=order)
