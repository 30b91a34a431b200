"""Recomputing a record's figures from its checkpoint or a new fit, and how far they may differ."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde.data.build import ensure_built
from bench_pde.data.room import Room
from bench_pde.errors import Crashed, UsageError, choose
from bench_pde.models.baseline import Baseline
from bench_pde.models.predictions import Predictions
from bench_pde.report.costs import describe_cost
from bench_pde.report.pages import require_board_directory, write_pages
from bench_pde.results.directory import Results
from bench_pde.results.record import MAX_GROUPS, Metrics, Record, Statistics, TransferScore
from bench_pde.results.saved.saved_model import (
    SavedModel,
    chosen_records,
    lacks_checkpoint,
    saved_model,
    slack,
)
from bench_pde.runner.checks.renewing import retimed, with_weights
from bench_pde.scoring.scorer import Scorer
from bench_pde.scoring.transfers import score_transfer
from bench_pde.system.allowance import core_count
from bench_pde.system.devices import check_device, confined, devices_meant
from bench_pde.system.files import data_directory
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.processes import Listener

# The data's own accuracy: below it, scores are rounding.
ABSOLUTE_TOLERANCE = 1e-10
FLOAT32_EPSILON = 2.0**-23
# Other rounding, in the processor or in the data's last bit, sends a training down another path.
# Its H1 errors may then differ by this share, and its other figures say too little to compare.
REFIT_SPREAD = 0.25
# A variance field is far smaller than u, so rounding moves its error so many times as much.
VARIANCE_SLACK = 100
# Before a model is timed again, it must repeat its errors on at least so many test samples.
RETIMED_SAMPLES = 64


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
    kind: str
    """"verified", "retimed", "failed" or "skipped"."""
    detail: str = ""
    record: Record | None = None
    """With its new times, or its new weights."""


def _float32_noise(metric: str, score: float, cells: int) -> float:
    """How far another processor's float32 arithmetic may move a score.

    Rounding has a smooth part of a few units in the last place, which may line up with the model's
    own error. In H1 it also has a rough part that grows with the cells, and that adds in squares.
    """
    if "h1" not in metric:
        return 8 * FLOAT32_EPSILON
    rough = min(1.1e-8 * cells, score)
    worst = math.hypot(1.02 * rough, math.sqrt(score**2 - rough**2) + 4 * FLOAT32_EPSILON)
    return worst - score


def _figures(
    stated: Record | TransferScore, found: Mapping[str, Any]
) -> Iterator[tuple[str, float, float]]:
    """Each figure's name, as stated, and as recomputed."""
    for group in ("metrics", "floor"):
        for name, value in (
            found[group].model_dump(exclude_none=True).items() if found[group] else ()
        ):
            yield f"{group}.{name}", getattr(getattr(stated, group), name, math.nan), value
    for name in ("relative_l2", "below_obstacle"):
        if (value := getattr(stated, name, None)) is not None:
            yield name, value, found.get(name, math.nan)
    for norm, spread in (getattr(stated, "sample_errors", None) or {}).items():
        for name, value in found["sample_errors"][norm]:
            yield f"sample_errors.{norm}.{name}", getattr(spread, name), value


def _unmatched_statistic(stated: Statistics, found: Statistics, tolerance: float) -> str | None:
    """They are small differences, so the tolerance is relative to what they are errors of."""
    sizes: dict[str, float] = {}
    for name, one in found.quantities.items():
        size = abs(one.mean) + math.sqrt(one.variance)
        sizes |= {f"{name}_{k}": size ** (1 + ("variance" in k)) for k, _ in one}
    for name, claimed in stated.figures.items():
        value = found.figures.get(name, math.nan)
        allowed = VARIANCE_SLACK if name.startswith("variance_field") else 1
        if not abs(claimed - value) <= allowed * tolerance * (abs(value) + sizes.get(name, 1)):
            return f"it states {name} = {claimed:.6g}, but recomputing gives {value:.6g}"
    return None


def _allowance(found: SavedModel, fields: Mapping[str, Any]) -> Callable[[str, float, int], float]:
    """What a figure of a name and a value may differ by on so many cells, beyond the tolerance."""
    record = found.record
    # Built-ins without torch compute in float64, where other arithmetic changes nothing.
    has_float32 = record.track != "solver" and (
        "torch" in sys.modules or not found.adapter.is_builtin
    )
    # If one score repeats to the last digits, the arithmetic is the same, and all must repeat.
    pairs = ((getattr(record.metrics, m), getattr(fields["metrics"], m)) for m in ("mrh1", "mrl2"))
    is_noisy = has_float32 and not any(math.isclose(*pair, rel_tol=1e-12) for pair in pairs)

    def allowed(name: str, value: float, cells: int) -> float:
        if name.startswith("floor"):
            return ABSOLUTE_TOLERANCE
        if is_noisy and found.needs_fitting:
            return REFIT_SPREAD * value if name.startswith("metrics.mrh1") else math.inf
        return ABSOLUTE_TOLERANCE + slack(record) + is_noisy * _float32_noise(name, value, cells)

    return allowed


def _beginning(found: SavedModel) -> SavedModel:
    """As if the record had scored only its first groups of test samples, and no transfer."""
    record, count = found.record, len(found.test)
    ends = np.cumsum([len(part) for part in np.array_split(range(count), min(count, MAX_GROUPS))])
    groups = int(np.searchsorted(ends, min(RETIMED_SAMPLES, count))) + 1
    if ends[groups - 1] == count:
        return replace(found, transfers={})
    metrics = {
        name: math.sqrt(sum(sums.errors[:groups]) / sum(sums.norms[:groups]))
        for name, sums in record.groups.items()
    }
    stated = {
        "metrics": Metrics(**metrics),
        "floor": None,
        "sample_errors": None,
        "statistics": None,
        "below_obstacle": None,
    }
    return replace(
        found, record=record.model_copy(update=stated), transfers={}, count=int(ends[groups - 1])
    )


def _difference(
    found: SavedModel, model: Baseline, fields: Mapping[str, Any], tolerance: float
) -> str | None:
    """The first thing that the record states otherwise than the model has it."""
    record = found.record
    facts: dict[str, tuple[Any, Any]] = {
        "track": (record.track, model.track.lower()),
        "parameters": (record.cost.parameters, found.parameters(model)),
    }
    for name, (stated, actual) in facts.items():
        if stated != actual:
            return f"it states {name} {stated}, but the model has {actual}"
    scorings = [("", found.data.cells, _figures(record, fields))]
    for name, data in found.transfers.items():
        score = fields["transfers"][name]
        if not score.metrics:
            return (
                f"it states a score for the transfer {name}, but the model gives none: {score.note}"
            )
        scorings.append(
            (f"transfers.{name}.", data.cells, _figures(record.transfers[name], dict(score)))
        )
    allowed = _allowance(found, fields)
    for prefix, cells, figures in scorings:
        for name, claimed, value in figures:
            if not abs(claimed - value) <= tolerance * value + allowed(name, value, cells):
                return (
                    f"it states {prefix}{name} = {claimed:.6g}, but recomputing gives {value:.6g}"
                )
    if record.statistics and allowed("statistics", 0, record.protocol.cells) < math.inf:
        return _unmatched_statistic(record.statistics, fields["statistics"], max(tolerance, 1e-5))
    return None


def _timed_untrained(record: Record, found: SavedModel, audit: Audit, threads: int) -> Verdict:
    """A network of fixed size does the same work, whatever its weights. No score is checked."""
    model = found.model(audit.device, threads, fits=False)
    if not hasattr(model, "multilevel") or found.parameters(model) != record.cost.parameters:
        return Verdict("skipped", "it is no network, or has another size before it is trained")
    list(predictions := Predictions(model, found.test))
    again = retimed(record, predictions, threads, is_trained=False)
    return Verdict("retimed", f"untrained, {describe_cost(again)}", again)


def _compare(
    record: Record, found: SavedModel, results: Results, audit: Audit, threads: int
) -> Verdict:
    try:
        found.data.require_paired([found.test])
        if audit.untrained and found.needs_fitting:
            return _timed_untrained(record, found, audit, threads)
        predictions = Predictions(found.model(audit.device, threads), found.test)
        fields = Scorer(found.test, predictions).record_fields()
        fields |= {"floor": None} if found.count else {}
        model, path = predictions.model, found.adapter.path
        transfers = {k: score_transfer(model, data, path) for k, data in found.transfers.items()}
        fields |= {"transfers": transfers}
        if difference := _difference(found, model, fields, audit.tolerance):
            return Verdict("failed", difference)
        is_kept = audit.keep and found.needs_fitting
        kept = with_weights(record, model, fields, results) if is_kept else None
        if audit.retime:
            again = retimed(record, predictions, threads, is_trained=True)
            return Verdict("retimed", describe_cost(again), again)
    except Exception as error:
        return Verdict("failed", describe_failure(error, found.adapter.path))
    if not found.needs_fitting:
        return Verdict("verified")
    stated, refitted = getattr(record.metrics, "mrh1", math.nan), fields["metrics"].mrh1
    if math.isclose(stated, refitted, rel_tol=1e-12):
        return Verdict("verified", "fitted again, to the same score", kept)
    return Verdict("verified", f"fitted again, to mrh1 = {refitted:.6g} for its {stated:.6g}", kept)


def _verdict(record: Record, results: Results, room: Room, audit: Audit) -> Verdict:
    """Score the model in a new process, and say how the record differs, if it does."""
    if record.status != "ok" or record.source != "run":
        return Verdict(
            "skipped", "scored from predictions" if record.metrics else "it has no score"
        )
    may_fit = audit.refit or audit.untrained
    if slack(record) >= 1:
        return Verdict("skipped", "it is one iteration of an earlier solver")
    if audit.refit and record.shortened and lacks_checkpoint(record, results):
        return Verdict("skipped", "a fit with a time limit does not repeat")
    if results.is_public and lacks_checkpoint(record, results) and not may_fit:
        return Verdict("skipped", "its weights are not published; --refit trains it again")
    threads = min(record.environment.threads or 1, core_count())
    try:
        places = (audit.models, audit.problems, audit.data_dir)
        found = saved_model(record, results, *places, refit=may_fit)
        if audit.retime and not found.data.solver:
            return Verdict("skipped", "its data has no solver to time it against")
        found = _beginning(found) if audit.retime else found
        given = found.samples() if found.needs_fitting and audit.refit else ()
        stored = [split for samples in given for split in samples.stored_splits()]
        stored += [found.test, *(data.split("test") for data in found.transfers.values())]
        shards = [shard for split in stored for shard in split.shards]
        there = replace(audit, device=confined(audit.device))
        with room.holding(shards):
            ensure_built(shards)
            return call_apart(
                found.adapter,
                room.root,
                partial(_compare, record, found, results, there, threads),
                threads,
                Listener(),
                seed=record.seed,
                device=audit.device,
            )[0]
    except (UsageError, Crashed) as error:
        return Verdict("failed", str(error))


def verdicts(directory: Path, audit: Audit) -> Iterator[tuple[str, str]]:
    """For each record: the kind of its verdict, and what to say of it."""
    if audit.untrained and (audit.refit or not audit.retime):
        raise UsageError("--untrained goes with --retime, and without --refit")
    if audit.keep and (audit.retime or not audit.refit):
        raise UsageError("--keep goes with --refit, and without --retime")
    audit = replace(audit, device=devices_meant(check_device(audit.device))[0])
    results = Results(directory.absolute())
    results.require_records()
    if audit.retime or audit.keep:
        require_board_directory(results.root)
    records, problems = results.read_all()
    yield from (("failed", problem) for problem in problems)
    suites = [
        choose("suite", name, dict.fromkeys(r.suite for r in records)) for name in audit.suites
    ]
    records = [record for record in records if record.suite in suites or not suites]
    records.sort(key=lambda record: not results.checkpoint(record).is_dir())
    room = Room.of(data_directory(audit.data_dir), None, results.checkpoints)
    for record in chosen_records(records, audit.models, audit.cases):
        label = f"{record.suite} {record.case} {record.label} seed {record.seed}"
        label += " (validation)" if record.split == "validation" else ""
        verdict = _verdict(record, results, room, audit)
        if verdict.record:
            results.save(verdict.record)
        yield verdict.kind, f"{label}: {verdict.detail}" if verdict.detail else label
    if audit.retime or audit.keep:
        write_pages(results)
