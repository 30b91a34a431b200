"""Prints the plan of a build or a run."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tabulate import tabulate

from bench_pde.data.build import bytes_to_build, missing_shards, require_memory
from bench_pde.data.room import Room, format_bytes, free_bytes, total_bytes
from bench_pde.data.store import Shard
from bench_pde.data.suites import Suite
from bench_pde.report import formats
from bench_pde.results.provenance import other_version
from bench_pde.results.record import Record
from bench_pde.runner.job.definition import Job, full_solve_equivalents
from bench_pde.runner.job.finished import why_again
from bench_pde.runner.plan.durations import ModelPlan, estimate_build_seconds
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.slots import gpu_of, gpu_slots, local_slots, waves
from bench_pde.system.allowance import usable_memory

LONG_SECONDS = 6 * 3600
DAY_SECONDS = 24 * 3600


def announce_suite(suite: Suite, split: str) -> None:
    """Print the suite's name, its grids, and the number of samples that will be scored."""
    reference = f" and a reference grid of {suite.reference_cells}" if suite.reference_cells else ""
    samples = getattr(suite.samples, split)
    print(f"Suite {suite.name}: {suite.cells} cells{reference}, {samples:,} {split} samples.")


def announce_data(request: Request, wanted: Sequence[Shard]) -> float:
    """Print which of the wanted shards must be built, and return the estimated seconds.

    Unless this is a dry run, raises UsageError if there is too little memory to build them.
    """
    shards = missing_shards(wanted, thorough=False)
    if not shards:
        print("Data: all samples are already solved.")
        return 0.0
    root, size = shards[0].recipe.root, format_bytes(sum(shard.bytes for shard in shards))
    print(f"Data: {sum(map(len, shards)):,} samples to solve, {size}, in {root}")
    if changed := [shard.recipe.case.name for shard in shards if shard.recipe.generation]:
        has_own_solver = any(shard.recipe.case.has_own_solver for shard in shards)
        part = "the solver or a field" if has_own_solver else "kappa"
        print(
            f"      {part} of {_describe_cases(changed)} has changed, so new data is solved. The "
            "earlier data is kept."
        )
    if not request.dry_run:
        require_memory([] if request.scheduler else shards)
    seconds = estimate_build_seconds(shards) / request.cores
    free = format_bytes(free_bytes(root))
    cores = formats.counted(request.cores, "core")
    print(f"      about {formats.seconds(seconds)} on {cores}; {free} are free")
    needed, memory = bytes_to_build(shards), usable_memory()
    verdict = f"{'too much for' if needed > memory else 'of'} the {format_bytes(memory)} here"
    print(f"      about {format_bytes(needed)} of memory for each core, {verdict}")
    return seconds


def _announce_waves(request: Request, room: Room, jobs: Sequence[Job]) -> float:
    """Print a note if the jobs' data does not fit on the disk all at once.

    Returns the seconds that it will take to solve some of the data again.
    """
    capacity = room.capacity()
    needs = [
        {shard.path: shard for job in wave for shard in job.shards}
        for wave in waves(jobs, lambda: capacity)
    ]
    if len(needs) == 1:
        return 0.0
    seen: set[Path] = set()
    solved_again = []
    for before, shards in itertools.pairwise(needs):
        seen |= before.keys()
        solved_again += [shards[path] for path in shards.keys() & (seen - before.keys())]
    seconds = estimate_build_seconds(solved_again) / request.cores
    most = format_bytes(max(total_bytes(shards.values()) for shards in needs))
    print(
        f"Disk: the limit is {format_bytes(room.limit)} (--disk-gb), so the run goes case by "
        f"case, with up to {most} of data at a time."
    )
    if solved_again:
        print(f"      Solving data again for later seeds takes about {formats.seconds(seconds)}.")
    return seconds


def _busy_gpus(room: Room, jobs: Sequence[Job]) -> int:
    """Return how many GPUs these jobs can use at a time, and print if the disk limit lowers it."""
    by_case: dict[str, list[Job]] = {}
    for job in jobs:
        by_case.setdefault(job.case.name, []).append(job)
    together: list[Job] = []
    capacity = room.capacity()
    for group in by_case.values():
        shards = (shard for job in (*together, *group) for shard in job.shards)
        if together and total_bytes(shards) > capacity:
            break
        together += group
    gpus = min(gpu_slots(jobs), len(jobs))
    if len(together) < gpus:
        print(
            f"The disk limit holds the data of only {len(together)} jobs at a time, so not all "
            f"{gpus} GPUs are used. Raise --disk-gb."
        )
    return min(gpus, len(together))


def _table_line(plan: ModelPlan, is_mixed: bool) -> list[str]:
    """Return the cells of one line of the plan. `is_mixed` means that it has squares and cubes."""
    job, bound = plan.jobs[0], "over " if plan.is_lower_bound else ""
    data = formats.count(full_solve_equivalents(job.train_counts, job.case.dimension))
    times = (bound + formats.seconds(plan.seconds * count) for count in (1, len(plan.jobs)))
    name = f"{job.model} on cubes" if is_mixed and job.case.dimension == 3 else job.model
    return [name, str(len(plan.jobs)), data, *times]


def _advise(request: Request, plans: Sequence[ModelPlan]) -> None:
    """Print advice if a training is very long, or if a model ignores the time limit."""
    if slow := [plan for plan in plans if plan.seconds > LONG_SECONDS]:
        durations = ", ".join(
            f"{plan.jobs[0].entry.name} {formats.seconds(plan.seconds)}" for plan in slow
        )
        on_cpu = slow[0].jobs[0].device == "cpu"
        print(f"\nOn this {'CPU' if on_cpu else 'GPU'}, one training takes: {durations}.")
        print("Narrow the run with --case, --model and --seeds 1, or shorten each training with")
        print(f"--max-train-seconds S{', or use a GPU with --device cuda' if on_cpu else ''}.")
        print("Ctrl-C is safe: the same command resumes.")
    entries = [plan.jobs[0].entry for plan in plans]
    unlimited = [
        entry.name for entry in entries if entry.track != "solver" and not entry.obeys_time_limit
    ]
    if request.max_train_seconds and unlimited:
        print(
            "\nThese models have no schedule to shorten, so they ignore --max-train-seconds: "
            f"{', '.join(unlimited)}."
        )


def _suggest_a_day(request: Request, plans: Sequence[ModelPlan], seconds: float) -> None:
    """Print a command for a smaller run, with the cheapest models that fit into `seconds`."""
    costs = [plan.seconds * len({job.case for job in plan.jobs}) for plan in plans]
    cheapest = sorted(range(len(plans)), key=costs.__getitem__)
    totals = itertools.accumulate(costs[k] for k in cheapest)
    fitting = sorted(k for k, total in zip(cheapest, totals, strict=True) if total <= seconds)
    if len(fitting) == len(plans):
        print("The first seed of every model and case runs first, and that part takes under a day.")
    elif chosen := [plans[k] for k in fitting if plans[k].jobs[0].entry.plugin.is_file]:
        command = replace(request, seeds=1).command([plan.jobs[0].entry for plan in chosen])
        print(f"\nThis smaller run can finish on this machine in a day:\n{command}")


def announce_jobs(pending: Sequence[Job], finished: Sequence[Record]) -> None:
    """Print how many jobs will run, why any run again, and which records are from other
    versions.
    """
    print(f"Jobs: {len(pending)} to run, {len(finished)} finished.")
    again: dict[tuple[str, str | None], list[str]] = {}
    for job in pending:
        again.setdefault((job.model, why_again(job)), []).append(job.case.name)
    for (model, reason), cases in again.items():
        if reason:
            print(f"Runs again: {model} on {_describe_cases(cases)}: {reason}.")
    older: dict[tuple[str, str | None], list[str]] = {}
    for record in finished:
        older.setdefault((record.label, other_version(record)), []).append(record.case)
    for (model, version), cases in older.items():
        if version:
            print(f"From another version: {model} on {_describe_cases(cases)} ran with {version}.")
    if any(version for _, version in older):
        print(
            "Those results are kept. To measure one again, name it with --model, and add --force."
        )


def _describe_cases(names: list[str]) -> str:
    """Name these cases if there are one or two, and otherwise say how many there are."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct) if len(distinct) < 3 else f"{len(distinct)} cases"


def require_room(room: Room, jobs: Sequence[Job]) -> None:
    """Raise UsageError if the data of the jobs' largest case does not fit on the disk."""
    by_case: dict[str, list[Shard]] = {}
    for job in jobs:
        by_case.setdefault(job.case.name, []).extend(job.shards)
    largest = max(by_case, key=lambda case: total_bytes(by_case[case]))
    room.require(total_bytes(by_case[largest]), f"the data of {largest}")


def announce_work(
    request: Request,
    room: Room,
    pending: Sequence[Job],
    plans: Sequence[ModelPlan],
    data_seconds: float,
) -> None:
    """Print the disk space and the time that each model will take, and how to shorten a
    long run.
    """
    seconds = data_seconds + _announce_waves(request, room, pending)
    headers = ["model", "jobs", "full-solve equivalents", "time per job", "time in all"]
    is_mixed = len({job.case.dimension for job in pending}) > 1
    lines = [_table_line(plan, is_mixed) for plan in plans]
    print(f"\n{tabulate(lines, headers, disable_numparse=True)}")
    for plan in plans:
        if plan.fault:
            print(f"No estimate for {plan.jobs[0].model}: {plan.fault}")
    slots = local_slots(request, pending)
    work_seconds = sum(plan.seconds * len(plan.jobs) for plan in plans) / slots
    if gpu_of(pending) and not request.scheduler:
        on_gpus = [plan for plan in plans if plan.jobs[0].device != "cpu"]
        busy = _busy_gpus(room, [job for plan in on_gpus for job in plan.jobs])
        work_seconds = max(
            work_seconds, sum(plan.seconds * len(plan.jobs) for plan in on_gpus) / busy
        )
    seconds += work_seconds
    if request.scheduler:
        print(
            f"\nThe work takes {formats.seconds(seconds)} in all, to be shared by workers like "
            "this machine."
        )
    else:
        print(
            f"\nThe run takes about {formats.seconds(seconds)} in all, with "
            f"{formats.counted(slots, 'job')} at a time."
        )
    _advise(request, plans)
    if seconds > DAY_SECONDS and not gpu_of(pending) and not request.scheduler:
        _suggest_a_day(request, plans, (DAY_SECONDS - data_seconds) * slots)
    print()
