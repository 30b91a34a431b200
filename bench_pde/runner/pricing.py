"""After the jobs of a suite: what a mean or a posterior costs with each of its models."""

import threading
from collections.abc import Sequence
from functools import partial

from bench_pde.data.suites import Estimates, Posteriors, Suite
from bench_pde.errors import ConvergenceError, Crashed, UsageError
from bench_pde.report.formats import counted
from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import SavedModel, lacks_checkpoint
from bench_pde.runner.dispatch import gpu_of
from bench_pde.runner.job.definition import Job
from bench_pde.studies.posteriors import SAMPLER_REVISION
from bench_pde.system.devices import confined, devices_meant
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.processes import Listener
from bench_pde.system.threads import map_in_threads

Plan = Estimates | Posteriors


def _is_due(job: Job, record: Record, plan: Plan) -> bool:
    """The first seed stands for all."""
    if record.seed or record.split != "test" or not record.statistics:
        return False
    if isinstance(plan, Posteriors):
        stored = record.posteriors
        is_known = bool(stored and (stored.plan, stored.sampler) == (plan, SAMPLER_REVISION))
    else:
        known = {price.tolerance for price in record.statistics.estimates if "qmc" in price.method}
        is_known = known == set(plan.tolerances)
    return not (is_known or lacks_checkpoint(record, job.results))


def _with_prices(found: SavedModel, plan: Plan, device: str) -> Record:
    """In the adapter's own process, which alone needs the study's libraries."""
    if isinstance(plan, Posteriors):
        from bench_pde.studies.posteriors import prices as of_posteriors

        return of_posteriors.priced(found, plan, device)
    from bench_pde.studies.means import prices as of_means

    return of_means.priced(found, plan, device)


def _priced(study: str, plan: Plan, pair: tuple[Job, Record], cancelled: threading.Event) -> Record:
    job, record = pair
    checkpoint = None if record.track == "solver" else job.results.checkpoint(record)
    found = SavedModel(record, job.entry.plugin, job.data, checkpoint, {})
    device = devices_meant(job.device)[0]
    try:
        priced_record, _ = call_apart(
            found.adapter,
            job.data_dir,
            partial(_with_prices, found, plan, confined(device)),
            listener=Listener(cancelled=cancelled),
            device=device,
        )
    except (UsageError, ConvergenceError, Crashed) as error:
        print(f"{job.label}: the cost of its {study} could not be measured: {error}")
        return record
    job.results.save(priced_record)
    print(f"{job.label}: measured the cost of its {study}")
    return priced_record


def add_prices(jobs: Sequence[Job], records: Sequence[Record], suite: Suite, slots: int) -> None:
    """On this machine, with one core for each. What is priced already is left as it is."""
    by_place = {record.location: record for record in records}
    for study, plan in (("means", suite.estimates), ("posteriors", suite.posteriors)):
        pairs = ((job, by_place[job.location]) for job in jobs if job.location in by_place)
        if plan and (due := [(job, record) for job, record in pairs if _is_due(job, record, plan)]):
            rows = counted(len(due), "row")
            print(
                f"Measuring the cost of {study} for {rows}, by runs of up to {plan.max_solves:,} "
                "solves"
            )
            done = map_in_threads(partial(_priced, study, plan), due, 1 if gpu_of(jobs) else slots)
            by_place |= {record.location: record for record in done}
