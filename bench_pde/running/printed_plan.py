"""Printing the plan of a build or a run."""

from collections.abc import Sequence

from tabulate import tabulate

from bench_pde.data.build import format_bytes, free_bytes, missing_shards, require_space
from bench_pde.data.store import Split
from bench_pde.job.definition import Job, full_solve_equivalents
from bench_pde.report import formats
from bench_pde.running.dispatch import local_slots
from bench_pde.running.estimates import ModelPlan, estimate_build_seconds, plan_models
from bench_pde.running.selection import Selection

LONG_SECONDS = 6 * 3600


def announce_data(selection: Selection, splits: Sequence[Split]) -> float:
    """Say what must be built, refuse it if it cannot fit, and return the estimated seconds."""
    shards = missing_shards(splits, thorough=False)
    if not shards:
        print("Data: all there.")
        return 0.0
    root, size = splits[0].root, format_bytes(sum(shard.bytes for shard in shards))
    print(f"Data: {sum(map(len, shards)):,} samples to solve, {size}, in {root}")
    require_space(shards)
    seconds = estimate_build_seconds(shards) / selection.cores
    free = format_bytes(free_bytes(root))
    print(f"      about {formats.seconds(seconds)} on {selection.cores} cores; {free} are free")
    return seconds


def _line(plan: ModelPlan) -> list[str]:
    job, each = plan.jobs[0], plan.seconds
    data = formats.count(full_solve_equivalents(job.train_counts))
    times = ["not estimated", ""]
    if each is not None:
        times = [formats.seconds(each), formats.seconds(each * len(plan.jobs))]
    return [job.entry.name, str(len(plan.jobs)), data, *times]


def _advise(selection: Selection, plans: Sequence[ModelPlan]) -> None:
    if slow := [plan for plan in plans if (plan.seconds or 0) > LONG_SECONDS]:
        each = ", ".join(f"{p.jobs[0].entry.name} {formats.seconds(p.seconds)}" for p in slow)
        on_cpu = selection.device.lower() == "cpu"
        print(f"\nOn this {'CPU' if on_cpu else 'GPU'}, one training takes: {each}.")
        print("Narrow the run with --case, --model and --seeds 1, or shorten each training with")
        print(f"--max-train-seconds S{', or use a GPU with --device cuda' if on_cpu else ''}.")
        print("Ctrl-C is safe: the same command resumes.")
    entries = [plan.jobs[0].entry for plan in plans]
    unlimited = [e.name for e in entries if e.track != "solver" and not e.obeys_time_limit]
    if selection.max_train_seconds and unlimited:
        print(f"\nThese have no schedule to shorten, and fit to the end: {', '.join(unlimited)}.")


def announce_run(selection: Selection, pending: Sequence[Job], jobs: Sequence[Job]) -> list[Job]:
    """Print the plan, and return the pending jobs with the cheap models first."""
    protocol, done = jobs[0].protocol, len(jobs) - len(pending)
    print(
        f"Suite {jobs[0].suite}: {protocol.cells} cells against {protocol.reference_cells}, "
        f"{protocol.samples.test:,} test samples. Jobs: {len(pending)} to run, {done} finished."
    )
    if not pending:
        return []
    seconds = announce_data(selection, [split for job in pending for split in job.splits()])
    plans = plan_models(pending, measure=not selection.scheduler)
    headers = ["model", "jobs", "full-solve equivalents", "time per job", "time in all"]
    print(f"\n{tabulate([*map(_line, plans)], headers, disable_numparse=True)}")
    if not selection.scheduler:
        slots = local_slots(selection, pending)
        seconds += sum((plan.seconds or 0) * len(plan.jobs) for plan in plans) / slots
        print(f"\nAt least {formats.seconds(seconds)}, with {slots} at a time.")
    _advise(selection, plans)
    print()
    return [job for plan in plans for job in plan.jobs]
