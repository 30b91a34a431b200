"""Recomputing a record's figures from its checkpoint or a new fit, and how far they may differ."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from bench_pde.data.build import ensure_built
from bench_pde.errors import UsageError, choose
from bench_pde.files import data_directory
from bench_pde.machine.allowance import core_count
from bench_pde.machine.devices import check_device, confined, devices_meant
from bench_pde.machine.isolation import Crashed, Listener
from bench_pde.plugins.loading import describe_failure
from bench_pde.plugins.process import call_apart
from bench_pde.restoring.restoration import (
    Restorable,
    chosen_records,
    lacks_checkpoint,
    restorable,
    slack,
)
from bench_pde.results.directory import Results
from bench_pde.results.record import Record, TransferScore
from bench_pde.scoring.predictions import Predictions
from bench_pde.scoring.scorer import Scorer
from bench_pde.scoring.transfers import score_transfer

# The data's own accuracy: below it, scores are rounding.
ABSOLUTE_TOLERANCE = 1e-10
FLOAT32_EPSILON = 2.0**-23
# Other rounding, in the processor or in the data's last bit, sends a training down another path.
# Its H1 errors may then differ by this share, and its other figures say too little to compare.
REFIT_SPREAD = 0.25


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
    for norm, spread in (getattr(stated, "sample_errors", None) or {}).items():
        for name, value in found["sample_errors"][norm]:
            yield f"sample_errors.{norm}.{name}", getattr(spread, name), value


def _allowance(found: Restorable, fields: Mapping[str, Any]) -> Callable[[str, float, int], float]:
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


def _compare(found: Restorable, audit: Audit) -> tuple[str, str]:
    record, test = found.record, found.data.split("test")
    try:
        found.data.require_paired([test])
        model = found.model(audit.device)
        fields = Scorer(test, Predictions(model, test)).record_fields()
        facts: dict[str, tuple[Any, Any]] = {
            "track": (record.track, model.track.lower()),
            "parameters": (record.cost.parameters, found.parameters(model)),
        }
    except Exception as error:
        return "failed", describe_failure(error, found.adapter.path)
    for name, (stated, actual) in facts.items():
        if stated != actual:
            return "failed", f"it states {name} {stated}, but the model has {actual}"
    scorings = [("", found.data.cells, _figures(record, fields))]
    for name, data in found.transfers.items():
        score = score_transfer(model, data, found.adapter.path)
        if not score.metrics:
            return "failed", (
                f"it states a score for the transfer {name}, but the model gives none: {score.note}"
            )
        scorings.append(
            (f"transfers.{name}.", data.cells, _figures(record.transfers[name], dict(score)))
        )
    allowed = _allowance(found, fields)
    for prefix, cells, figures in scorings:
        for name, claimed, value in figures:
            if not abs(claimed - value) <= audit.tolerance * value + allowed(name, value, cells):
                return "failed", (
                    f"it states {prefix}{name} = {claimed:.6g}, but recomputing gives {value:.6g}"
                )
    if not found.needs_fitting:
        return "verified", ""
    stated, refitted = getattr(record.metrics, "mrh1", math.nan), fields["metrics"].mrh1
    if math.isclose(stated, refitted, rel_tol=1e-12):
        return "verified", "fitted again, to the same score"
    return "verified", f"fitted again, to mrh1 = {refitted:.6g} for its {stated:.6g}"


def _verdict(record: Record, results: Results, audit: Audit) -> tuple[str, str]:
    """Score the model in a new process, and say how the record differs, if it does."""
    threads = min(record.environment.threads or 1, core_count())
    try:
        found = restorable(
            record, results, audit.models, audit.problems, audit.data_dir, refit=audit.refit
        )
        given = found.samples() if found.needs_fitting else ()
        stored = [split for samples in given for split in samples.stored_splits()]
        stored += [data.split("test") for data in (found.data, *found.transfers.values())]
        ensure_built(shard for split in stored for shard in split.shards)
        compare, data_dir = (
            partial(_compare, found, replace(audit, device=confined(audit.device))),
            data_directory(audit.data_dir),
        )
        return call_apart(
            found.adapter,
            data_dir,
            compare,
            threads,
            Listener(),
            seed=record.seed,
            device=audit.device,
        )[0]
    except (UsageError, Crashed) as error:
        return "failed", str(error)


def verdicts(directory: Path, audit: Audit) -> Iterator[tuple[str, str]]:
    """For each record: "verified", "failed" or "skipped", and what to say of it."""
    audit = replace(audit, device=devices_meant(check_device(audit.device))[0])
    results = Results(directory.absolute())
    results.require_records()
    records, problems = results.read_all()
    yield from (("failed", problem) for problem in problems)
    suites = [
        choose("suite", name, dict.fromkeys(r.suite for r in records)) for name in audit.suites
    ]
    records = [record for record in records if record.suite in suites or not suites]
    for record in chosen_records(records, audit.models, audit.cases):
        label = f"{record.suite} {record.case} {record.label} seed {record.seed}"
        if record.status != "ok" or record.source != "run":
            yield (
                "skipped",
                f"{label}: {'scored from predictions' if record.metrics else 'it failed'}",
            )
        elif slack(record) >= 1:
            yield "skipped", f"{label}: it is one iteration of an earlier solver"
        elif audit.refit and record.shortened and lacks_checkpoint(record, results):
            yield "skipped", f"{label}: a fit with a time limit does not repeat"
        else:
            verdict, detail = _verdict(record, results, audit)
            yield verdict, f"{label}: {detail}" if detail else label
