"""Decides whether a job's record is still up to date, and if not, says why the job runs again."""

from dataclasses import replace

from bench_pde.data.store import is_in_float64
from bench_pde.errors import UsageError
from bench_pde.report.formats import listed
from bench_pde.results.record import Record, read_record
from bench_pde.runner.job.definition import Job
from bench_pde.upgrade.hashes import hashed_options


def _changed_files(job: Job, record: Record) -> str | None:
    """Say which of the user's files have changed since the record was made, or return None."""
    if not (key := record.hashes.sources):
        return None
    from bench_pde.system.plugins.copies import as_copied

    plugin = job.entry.plugin
    scored = plugin.with_reads_in(job.results.reads_path(key))
    if not (scored := scored or as_copied(plugin, key, job.data_dir)):
        return f"it is not known where it read {listed(list(record.sources))}"
    changed = plugin.changed_since(scored, job.data_dir)
    return f"{listed(changed)} changed" if changed else None


def _why_outdated(job: Job, record: Record) -> str | None:
    """Say why a record with the job's hash is out of date nonetheless, or return None."""
    if changed := _changed_files(job, record):
        return changed
    return next(filter(None, (part.shortfall(record) for part in job.study_parts)), None)


def with_stored_work(job: Job) -> Job:
    """Return the job under the hash that an earlier release gave it, if that left any work."""
    entry, plugin = job.entry, job.entry.plugin
    if not plugin.is_builtin:
        from bench_pde.upgrade.code import has_changed_meaning

        if has_changed_meaning(plugin.code.contents[plugin.path]):
            return job
    records = list(job.results.records_at(job.places))
    recorded = (record.options for record in records)
    for options in hashed_options(
        plugin.code.digest, entry.options, entry.changed_options, recorded
    ):
        earlier = replace(job, stored_hash=job.hash_with(options))
        if earlier.directory.exists() or any(
            record.hashes.job == earlier.hash for record in records
        ):
            return earlier
    return job


def finished(job: Job) -> Record | None:
    """Return the job's successful record if it is up to date, and otherwise None.

    The record may also be a superseded one, whose code or data has since been restored.
    """
    successes = () if job.force else job.results.successes(job.places, job.hash)
    kind = (job.split, job.study, job.entry.varied)
    matching = (
        record for record in successes if (record.split, record.study, record.varied) == kind
    )
    record = next((record for record in matching if not _why_outdated(job, record)), None)
    if record and record.generation.turn != job.data.generation.turn:
        # The record's data has returned, so the leaderboard must follow that data again.
        record = record.model_copy(update={"generation": job.data.generation})
    declared = {"trials_stated": job.trials_stated, "finding": job.finding}
    return record and job.annotate(record.model_copy(update=declared))


def why_again(job: Job) -> str | None:
    """Say why an unfinished job runs again, or return None if it has never run."""
    path = job.results.record_path(job.location)
    if not path.exists():
        return None
    try:
        record = read_record(path)
    except UsageError:
        return "its record is damaged"
    if record.label != job.model or record.status == "not applicable":
        return None
    if record.case != job.case.name:
        return f"its earlier row is of another problem, and stays as {record.case}"
    plugin, options = job.entry.plugin, job.public_options
    hashed = {*record.options, *job.entry.changed_options}
    differing = [k for k in options if k in hashed and options[k] != record.options.get(k)]
    code = f"{plugin.path.name} or a module beside it" if plugin.is_file else "its class"
    code = "the built-in model" if plugin.is_builtin else code
    lacked_digits = job.data.needs_float64 and not is_in_float64(record.generation.name)
    has_other_kappa = (
        record.protocol.cells == job.data.cells
        and record.generation.name != job.data.generation.name
    )
    source = "solver or a field" if job.case.has_own_solver else "kappa"
    reasons = {
        "--force": job.force,
        "it failed before": record.status != "ok",
        "its problem changed": record.hashes.problem != job.case.digest,
        "its training data had too few digits": lacked_digits,
        f"its {source} changed": has_other_kappa,
        "the suite's sizes changed": record.hashes.data != job.data_hash,
        "the solver changed": record.protocol.solver != job.protocol.solver,
        f"{code} changed": record.hashes.adapter != plugin.code.digest,
        f"the options {listed(differing)} changed": bool(differing),
        "the time limit changed": record.max_train_seconds != job.max_train_seconds,
        "its options changed": record.hashes.job != job.hash,
    }
    reason = next((text for text, applies in reasons.items() if applies), None)
    return reason or _why_outdated(job, record) or "its record or checkpoint is damaged"
