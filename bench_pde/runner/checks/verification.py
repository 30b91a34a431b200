"""Implements `verify`, which recomputes a record's figures from its checkpoint or a new
training.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from bench_pde.data.build import ensure_built
from bench_pde.data.room import Room
from bench_pde.errors import Crashed, UsageError, choose
from bench_pde.models.device_use import DeviceWatch
from bench_pde.models.predictions import Predictions
from bench_pde.report.costs import describe_cost
from bench_pde.report.pages import require_board_directory, write_pages
from bench_pde.results.directory import Results
from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import (
    DataFinder,
    SavedModel,
    chosen_records,
    has_scored_problem,
    lacks_checkpoint,
    saved_model,
    slack,
)
from bench_pde.results.scores import MAX_GROUPS, Metrics
from bench_pde.runner.checks.agreement import first_difference
from bench_pde.runner.checks.renewing import refit, retimed, with_new_training
from bench_pde.runner.checks.study_check import StudyCheck, study_checks
from bench_pde.scoring.scorer import Scorer
from bench_pde.scoring.validation import validation_mrh1
from bench_pde.system.allowance import core_count
from bench_pde.system.devices import confined, devices_meant
from bench_pde.system.files import data_directory
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.processes import Listener
from bench_pde.system.working_gpus import usable

# Before a model is timed again, it must reproduce its errors on at least this number of test
# samples.
RETIMED_SAMPLES = 64
FROM_STORED_COPY = (
    "this holds for the stored copy of its problem, which differs from what --problem names"
)


@dataclass(frozen=True)
class Audit:
    """The options of `verify`."""

    models: Sequence[str] = ()
    cases: Sequence[str] = ()
    problems: Sequence[str] = ()
    tolerance: float = 1e-4
    device: str = "cpu"
    data_dir: Path | None = None
    refit: bool = False
    suites: Sequence[str] = ()
    retime: bool = False
    untrained: bool = False
    keep: bool = False
    trust: bool = False


@dataclass(frozen=True)
class Verdict:
    """The outcome of verifying one record."""

    kind: str
    """The kind of outcome, which is "verified", "retimed", "failed" or "skipped"."""
    detail: str = ""
    record: Record | None = None
    """The record with its new times or its new weights, if it is to be saved."""


def _first_samples_only(saved: SavedModel) -> SavedModel:
    """Return the saved model as if its record had scored only the first test samples.

    The result covers whole groups of samples, and at least RETIMED_SAMPLES samples if there are
    that many.
    """
    record, count = saved.record, len(saved.test)
    ends = np.cumsum([len(part) for part in np.array_split(range(count), min(count, MAX_GROUPS))])
    groups = int(np.searchsorted(ends, min(RETIMED_SAMPLES, count))) + 1
    if ends[groups - 1] == count:
        return saved
    metrics = {
        name: math.sqrt(sum(sums.errors[:groups]) / sum(sums.norms[:groups]))
        for name, sums in record.groups.items()
    }
    stated: dict[str, object] = {
        "metrics": Metrics(**metrics),
        "floor": None,
        "sample_errors": None,
        "statistics": None,
        "below_obstacle": None,
        "validation_mrh1": None,
        "groups": {},
    }
    return replace(saved, record=record.model_copy(update=stated), count=int(ends[groups - 1]))


def _timed_untrained(record: Record, saved: SavedModel, audit: Audit, threads: int) -> Verdict:
    """Time the predictions of an untrained network, without checking any score.

    A network of fixed size does the same work whatever its weights are.
    """
    model = saved.model(audit.device, threads)
    if not hasattr(model, "multilevel") or saved.parameters(model) != record.cost.parameters:
        return Verdict(
            "skipped", "the model is not a network, or has another size before it is trained"
        )
    predictions = Predictions(model, saved.test)
    list(predictions)  # Iterating makes and times the predictions.
    retimed_record = retimed(record, predictions, threads, is_trained=False)
    return Verdict("retimed", f"untrained, {describe_cost(retimed_record)}", retimed_record)


def _needs_validation(saved: SavedModel, audit: Audit) -> bool:
    """Return whether there is a validation error to check, or a new one to store."""
    return saved.record.validation_mrh1 is not None or (audit.keep and saved.needs_fitting)


def _compare(
    record: Record,
    saved: SavedModel,
    checks: Sequence[StudyCheck],
    results: Results,
    audit: Audit,
    threads: int,
) -> Verdict:
    """Load or refit a record's model in this process, score it, and compare it with the record."""
    try:
        saved.data.require_paired([saved.test])
        if audit.untrained and saved.needs_fitting:
            return _timed_untrained(record, saved, audit, threads)
        watch = DeviceWatch(audit.device, saved.adapter)
        model, path = saved.model(audit.device, threads), saved.adapter.path
        train_seconds = refit(saved, model) if saved.needs_fitting else None
        predictions = Predictions(model, saved.test)
        fields = Scorer(saved.test, predictions).record_fields()
        model.task = replace(model.task, device=watch.device_used(model))
        fields |= {"floor": None} if saved.count else {}
        for check in checks:
            fields |= check.recompute(model, path)
        if record.split == "validation":
            fields["validation_mrh1"] = fields["metrics"].mrh1
        elif _needs_validation(saved, audit):
            fields["validation_mrh1"] = validation_mrh1(model, saved.validation)
        if difference := first_difference(saved, model, fields, checks, audit.tolerance):
            return Verdict("failed", difference)
        kept = None
        if audit.keep and train_seconds is not None:
            kept = with_new_training(saved, predictions, fields, train_seconds, results)
        if audit.retime:
            retimed_record = retimed(record, predictions, threads, is_trained=True)
            return Verdict("retimed", describe_cost(retimed_record), retimed_record)
    except Exception as error:
        return Verdict("failed", describe_failure(error, saved.adapter.path))
    if not saved.needs_fitting:
        return Verdict("verified")
    stated, refitted = getattr(record.metrics, "mrh1", math.nan), fields["metrics"].mrh1
    if math.isclose(stated, refitted, rel_tol=1e-12):
        return Verdict("verified", "fitted again, to the same score", kept)
    return Verdict(
        "verified",
        f"fitted again, to mrh1 = {refitted:.6g}, where the record states {stated:.6g}",
        kept,
    )


def _verdict(record: Record, results: Results, room: Room, audit: Audit) -> Verdict:
    """Verify one record in a new process, or say why it is skipped."""
    if record.status != "ok" or record.source != "run":
        return Verdict(
            "skipped", "scored from predictions" if record.metrics else "it has no score"
        )
    may_fit = audit.refit or audit.untrained
    if slack(record) >= 1:
        return Verdict("skipped", "it is one iteration of an earlier solver")
    if audit.refit and record.shortened and lacks_checkpoint(record, results):
        return Verdict("skipped", "a training with a time limit cannot be repeated exactly")
    if results.is_public and lacks_checkpoint(record, results) and not may_fit:
        return Verdict("skipped", "its weights are not published; --refit trains it again")
    threads = min(record.environment.threads or 1, core_count())
    try:
        places = (audit.models, audit.problems, audit.data_dir)
        saved = saved_model(record, results, *places, refit=may_fit)
        if audit.retime and not saved.data.solver:
            return Verdict("skipped", "its data has no solver to time it against")
        saved = _first_samples_only(saved) if audit.retime else saved
        training_data = (
            saved.entry.samples(saved.data) if saved.needs_fitting and audit.refit else ()
        )
        stored = [split for samples in training_data for split in samples.stored_splits()]
        finder = DataFinder(record, results, audit.problems, room.root)
        checks = [] if audit.retime else study_checks(finder)
        stored += [saved.test, *(split for check in checks for split in check.splits())]
        stored += [saved.validation] if _needs_validation(saved, audit) else []
        shards = [shard for split in stored for shard in split.shards]
        confined_audit = replace(audit, device=confined(audit.device))
        with room.holding(shards):
            ensure_built(shards)
            return call_apart(
                saved.adapter,
                room.root,
                partial(_compare, record, saved, checks, results, confined_audit, threads),
                threads,
                Listener(),
                seed=record.seed,
                device=audit.device,
                allows_tf32=saved.entry.trains_in_tf32,
            )[0]
    except (UsageError, Crashed) as error:
        return Verdict("failed", str(error))


def verdicts(directory: Path, audit: Audit) -> Iterator[tuple[str, str]]:
    """Verify the records in a results directory, and yield each verdict's kind and message."""
    if audit.untrained and (audit.refit or not audit.retime):
        raise UsageError("--untrained needs --retime, and cannot be combined with --refit")
    if audit.keep and (audit.retime or not audit.refit):
        raise UsageError("--keep needs --refit, and cannot be combined with --retime")
    audit = replace(audit, device=devices_meant(usable(audit.device).device)[0])
    results = Results(directory.absolute())
    results.require_records()
    if audit.retime or audit.keep:
        require_board_directory(results.root)
    records, problems = results.read_all()
    yield from (("failed", problem) for problem in problems)
    suites = [
        choose("suite", name, dict.fromkeys(record.suite for record in records))
        for name in audit.suites
    ]
    records = [record for record in records if record.suite in suites or not suites]
    records.sort(key=lambda record: not results.checkpoint(record).is_dir())
    room = Room.of(data_directory(audit.data_dir), None, results.checkpoints)
    is_named = cache(partial(has_scored_problem, audit.problems))
    for record in chosen_records(records, audit.models, audit.cases):
        label = f"{record.suite} {record.case} {record.label} seed {record.seed}"
        label += " (validation)" if record.split == "validation" else ""
        label += f" ({record.study})" if record.study else ""
        verdict = _verdict(record, results, room, audit)
        if verdict.record:
            results.save(verdict.record)
        details = [verdict.detail] if verdict.detail else []
        has_passed = verdict.kind in ("verified", "retimed")
        if has_passed and audit.problems and record.protocol.solver:
            details += [] if is_named(record.case, record.hashes.problem) else [FROM_STORED_COPY]
        yield verdict.kind, f"{label}: {'; '.join(details)}" if details else label
    if audit.retime or audit.keep:
        write_pages(results)
