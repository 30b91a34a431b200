"""After the jobs of a suite with `[estimates]`: what a statistic costs with each of its models."""

import threading
from collections.abc import Sequence
from functools import partial

from bench_pde.data.suites import Estimates
from bench_pde.errors import ConvergenceError, Crashed, UsageError
from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import SavedModel, lacks_checkpoint
from bench_pde.runner.dispatch import gpu_of
from bench_pde.runner.job.definition import Job
from bench_pde.system.devices import confined, devices_meant
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.processes import Listener
from bench_pde.system.threads import map_in_threads


def _is_due(job: Job, record: Record, plan: Estimates) -> bool:
    """The first seed stands for all."""
    if not record.statistics or record.seed or record.split != "test":
        return False
    known = {price.tolerance for price in record.statistics.estimates}
    return known != set(plan.tolerances) and not lacks_checkpoint(record, job.results)


def _priced(plan: Estimates, pair: tuple[Job, Record], cancelled: threading.Event) -> Record:
    from bench_pde.studies.means.prices import prices

    job, record = pair
    assert record.statistics
    checkpoint = None if record.track == "solver" else job.results.checkpoint(record)
    found = SavedModel(record, job.entry.plugin, job.data, checkpoint, {})
    device = devices_meant(job.device)[0]
    try:
        estimates, _ = call_apart(
            found.adapter,
            job.data_dir,
            partial(prices, found, plan, confined(device)),
            listener=Listener(cancelled=cancelled),
            device=device,
        )
    except (UsageError, ConvergenceError, Crashed) as error:
        print(f"{job.label}: its estimates failed, so it has no price: {error}")
        return record
    statistics = record.statistics.model_copy(update={"estimates": estimates})
    job.results.save(record := record.model_copy(update={"statistics": statistics}))
    print(f"{job.label}: priced the mean of {estimates[0].quantity}")
    return record


def add_prices(jobs: Sequence[Job], records: Sequence[Record], plan: Estimates, slots: int) -> None:
    """On this machine, with one core for each. What is priced already is left as it is."""
    by_place = {record.location: record for record in records}
    pairs = [(job, by_place[job.location]) for job in jobs if job.location in by_place]
    if due := [(job, record) for job, record in pairs if _is_due(job, record, plan)]:
        print(
            f"Running estimates for {len(due)} rows, of up to about {plan.max_solves:,} solves each"
        )
        map_in_threads(partial(_priced, plan), due, 1 if gpu_of(jobs) else slots)
