"""Printing the plan of a build or a run."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from tabulate import tabulate

from bench_pde.data.build import (
    bytes_to_build,
    format_bytes,
    free_bytes,
    missing_shards,
    require_memory,
    require_space,
)
from bench_pde.data.store import Shard
from bench_pde.job.definition import Job, full_solve_equivalents
from bench_pde.job.finished import why_again
from bench_pde.machine.allowance import usable_memory
from bench_pde.report import formats
from bench_pde.results.provenance import other_version
from bench_pde.results.record import Record
from bench_pde.running.dispatch import local_slots
from bench_pde.running.estimates import ModelPlan, estimate_build_seconds, plan_models
from bench_pde.running.request import Request

LONG_SECONDS = 6 * 3600
# What any job takes to start its process, and to time the solver.
JOB_SECONDS = 4
DAY_SECONDS = 24 * 3600
# What a job is taken to need if its model gives no estimate.
UNKNOWN_SECONDS = 300


def announce_data(request: Request, wanted: Sequence[Shard]) -> float:
    """Say what must be built, refuse to start if it cannot fit, and return its seconds."""
    shards = missing_shards(wanted, thorough=False)
    if not shards:
        print("Data: all there.")
        return 0.0
    root, size = shards[0].recipe.root, format_bytes(sum(shard.bytes for shard in shards))
    print(f"Data: {sum(map(len, shards)):,} samples to solve, {size}, in {root}")
    if changed := [shard.recipe.case.name for shard in shards if shard.recipe.generation]:
        print(
            f"      kappa of {_cases(changed)} has changed, and its earlier data stays beside this"
        )
    if not request.dry_run:
        require_space(shards)
        require_memory([] if request.scheduler else shards)
    seconds = estimate_build_seconds(shards) / request.cores
    free = format_bytes(free_bytes(root))
    cores = f"{request.cores} core{'s' * (request.cores > 1)}"
    print(f"      about {formats.seconds(seconds)} on {cores}; {free} are free")
    needed, memory = bytes_to_build(shards), usable_memory()
    verdict = f"{'too much for' if needed > memory else 'of'} the {format_bytes(memory)} here"
    print(f"      about {format_bytes(needed)} of memory for each core, {verdict}")
    return seconds


def _line(plan: ModelPlan) -> list[str]:
    job, each = plan.jobs[0], plan.seconds
    data = formats.count(full_solve_equivalents(job.train_counts))
    times = ["not estimated", ""]
    if each is not None:
        times = [formats.seconds(each), formats.seconds(each * len(plan.jobs))]
    return [job.model, str(len(plan.jobs)), data, *times]


def _advise(request: Request, plans: Sequence[ModelPlan]) -> None:
    if slow := [plan for plan in plans if (plan.seconds or 0) > LONG_SECONDS]:
        each = ", ".join(f"{p.jobs[0].entry.name} {formats.seconds(p.seconds)}" for p in slow)
        on_cpu = request.device.lower() == "cpu"
        print(f"\nOn this {'CPU' if on_cpu else 'GPU'}, one training takes: {each}.")
        print("Narrow the run with --case, --model and --seeds 1, or shorten each training with")
        print(f"--max-train-seconds S{', or use a GPU with --device cuda' if on_cpu else ''}.")
        print("Ctrl-C is safe: the same command resumes.")
    entries = [plan.jobs[0].entry for plan in plans]
    unlimited = [e.name for e in entries if e.track != "solver" and not e.obeys_time_limit]
    if request.max_train_seconds and unlimited:
        print(f"\nThese have no schedule to shorten, and fit to the end: {', '.join(unlimited)}.")


def _suggest_a_day(request: Request, plans: Sequence[ModelPlan], seconds: float) -> None:
    """The cheapest models, as many as fit into these seconds."""
    costs = [
        (plan.seconds or UNKNOWN_SECONDS) * len({job.case for job in plan.jobs}) for plan in plans
    ]
    cheapest = sorted(range(len(plans)), key=costs.__getitem__)
    totals = itertools.accumulate(costs[k] for k in cheapest)
    fitting = sorted(k for k, total in zip(cheapest, totals, strict=True) if total <= seconds)
    if chosen := [plans[k] for k in fitting if plans[k].jobs[0].entry.plugin.is_file]:
        command = replace(request, seeds=1).command([plan.jobs[0].entry for plan in chosen])
        print(f"\nThis part can finish here in a day:\n{command}")


def _explain(pending: Sequence[Job], finished: Sequence[Record]) -> None:
    """Why jobs run again, and which finished rows come from other code."""
    again: dict[tuple[str, str | None], list[str]] = {}
    for job in pending:
        again.setdefault((job.model, why_again(job)), []).append(job.case.name)
    for (model, reason), cases in again.items():
        if reason:
            print(f"Runs again: {model} on {_cases(cases)}: {reason}.")
    older: dict[tuple[str, str | None], list[str]] = {}
    for record in finished:
        older.setdefault((record.label, other_version(record)), []).append(record.case)
    for (model, version), cases in older.items():
        if version:
            print(f"From another version: {model} on {_cases(cases)} ran with {version}.")
    if any(version for _, version in older):
        print("Those rows are kept. To measure one again, name it and add --force.")


def _cases(names: list[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct) if len(distinct) < 3 else f"{len(distinct)} cases"


def announce_run(request: Request, pending: Sequence[Job], finished: Sequence[Record]) -> list[Job]:
    """Print the plan, and return the pending jobs with the cheap models first."""
    one = pending[0] if pending else finished[0]
    finer = one.protocol.reference_cells
    reference = f" and a reference of {finer}" if finer else ""
    print(
        f"Suite {one.suite}: {one.protocol.cells} cells{reference}, "
        f"{getattr(one.protocol.samples, one.split):,} {one.split} samples. "
        f"Jobs: {len(pending)} to run, {len(finished)} finished."
    )
    _explain(pending, finished)
    for doubt in dict.fromkeys(doubt for job in pending for doubt in job.doubts):
        print(f"Warning: {doubt}")
    if not pending:
        return []
    wanted = [shard for job in pending for shard in job.shards()]
    seconds = data_seconds = announce_data(request, wanted)
    plans = plan_models(pending, measure=not request.scheduler)
    headers = ["model", "jobs", "full-solve equivalents", "time per job", "time in all"]
    print(f"\n{tabulate([*map(_line, plans)], headers, disable_numparse=True)}")
    for plan in (plan for plan in plans if plan.fault):
        print(f"No estimate for {plan.jobs[0].model}: {plan.fault}")
    if not request.scheduler:
        slots = local_slots(request, pending)
        seconds += sum(((one.seconds or 0) + JOB_SECONDS) * len(one.jobs) for one in plans) / slots
        print(f"\nAt least {formats.seconds(seconds)}, with {slots} at a time.")
    _advise(request, plans)
    if seconds > DAY_SECONDS and pending[0].device == "cpu" and not request.scheduler:
        _suggest_a_day(request, plans, (DAY_SECONDS - data_seconds) * local_slots(request, pending))
    print()
    # A dry run has shown its whole plan first.
    require_space(missing_shards(wanted, thorough=False))
    return [job for plan in plans for job in plan.jobs]
