"""Bringing a record's model back from its checkpoint, and recomputing its scores.

Code never comes from the results directory, which may be someone else's. It is built in, named
by the user, or a copy that the user's own run left in their data directory.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bench_pde import legacy
from bench_pde.adapters.baseline import Baseline, Task
from bench_pde.data.cases import Case, get_case
from bench_pde.data.store import Split
from bench_pde.errors import UsageError, choose
from bench_pde.files import data_directory
from bench_pde.job.creation import create_seeded
from bench_pde.job.scoring import evaluate_model
from bench_pde.machine.allowance import core_count
from bench_pde.machine.devices import check_device, devices_meant
from bench_pde.machine.isolation import Crashed, Listener, call_isolated
from bench_pde.plugins import copies, scope
from bench_pde.plugins.plugin import Plugin
from bench_pde.plugins.source import builtin_files, describe_failure
from bench_pde.protocol.splits import ensure_built, suite_split
from bench_pde.protocol.suites import builtin_suites, is_python_file, load_suite
from bench_pde.results.directory import Results, directory_hash
from bench_pde.results.record import Record

# The data's own accuracy: below it, scores are rounding.
ABSOLUTE_TOLERANCE = 1e-10
FLOAT32_EPSILON = 2.0**-23


@dataclass(frozen=True)
class Audit:
    """The options of `verify`."""

    models: Sequence[str] = ()
    cases: Sequence[str] = ()
    problems: Sequence[str] = ()
    tolerance: float = 1e-4
    device: str = "cpu"
    data_dir: Path | None = None


@dataclass(frozen=True)
class Restorable:
    """A record, with the code, data and checkpoint that it names."""

    record: Record
    adapter: Plugin
    test: Split
    checkpoint: Path | None

    def model(self, device: str = "cpu") -> Baseline:
        """Call it in a process of its own."""
        scope.enter(self.adapter, self.test.root)
        adapter = self.adapter.load(Baseline)
        task = Task(self.test.case, self.test.cells, self.record.seed, device)
        made_by, options = self.record.hashes.adapter, self.record.options
        if made_by != self.adapter.digest and made_by in legacy.SUCCESSORS:
            options = options | legacy.SUCCESSORS[made_by][1]
        model = create_seeded(lambda task: adapter.create(task, **options), task)
        if place := legacy.spectral_placement(made_by, self.record.environment.libraries):
            from bench_pde.nn import mend_spectral_layers

            mend_spectral_layers(model.module, place)  # type: ignore[attr-defined]
        if self.checkpoint:
            model.load(self.checkpoint)
        return model


def chosen_records(
    records: list[Record], models: Sequence[str], cases: Sequence[str]
) -> list[Record]:
    """The records of these models and cases, or of all where a list is empty."""
    by_model = dict.fromkeys(record.model for record in records)
    # A renamed case answers to its first name too, unless another case has that name now.
    by_case = {legacy.stored_name(r.case, r.hashes.problem): r.case for r in records}
    by_case |= {record.case: record.case for record in records}
    names = [choose("model", name, by_model) for name in models if not is_python_file(name)]
    files = [Plugin.at(name) for name in models if is_python_file(name)]
    for plugin in files:
        if all(record.hashes.adapter != plugin.digest for record in records):
            raise UsageError(f"no record was made with {plugin.path.name} as it is now")
    digests = [plugin.digest for plugin in files]
    wanted = [by_case[choose("case", name, by_case)] for name in cases] or by_case
    return [
        record
        for record in records
        if record.case in wanted
        and (not models or record.model in names or record.hashes.adapter in digests)
    ]


def _find_adapter(record: Record, files: Sequence[str], data_dir: Path) -> Plugin:
    """The user's code in place if that is unchanged, else its copy, else a built-in."""
    builtins, code = builtin_files("baselines"), record.hashes.adapter
    key, original = record.hashes.sources or code or "", None
    named = [Plugin.at(name) for name in files if is_python_file(name)]
    with suppress(UsageError):
        copy = copies.find(data_dir, key)
        if original := copy.original:
            named.append(
                replace(
                    Plugin.at(original.folder / copy.main.name),
                    cwd=original.cwd,
                    search=original.search,
                )
            )
    same = [
        plugin for plugin in (*named, *map(Plugin.at, builtins.values())) if plugin.digest == code
    ]
    for plugin in same:
        if not original or not plugin.changed_since(original, data_dir):
            return plugin
    if kept := Plugin.kept(key, code, data_dir):
        return kept
    if same and original:
        changed = ", ".join(same[0].changed_since(original, data_dir)[:3])
        raise UsageError(f"{changed} changed since it was scored, and no copy is left")
    # A built-in that has changed since must still reproduce the record.
    if code in legacy.SUCCESSORS:
        return Plugin.at(builtins[legacy.SUCCESSORS[code][0]])
    tables = load_suite(record.suite).options if record.suite in builtin_suites() else {}
    path = builtins.get(tables.get(record.model, {}).get("model", record.model))
    if path and record.label == record.model:
        return Plugin.at(path)
    raise UsageError("its adapter is not here, or has changed; give the file with --model")


def _find_case(record: Record, files: Sequence[str], data_dir: Path) -> Case:
    wanted = record.hashes.problem
    problem, _, p = record.case.rpartition("-")
    if p.isdecimal() and (kept := Plugin.kept(wanted, None, data_dir)):
        return Case(problem, int(p), replace(kept, digest=wanted))
    case = get_case(record.case, files)
    # The hash in a record of format 1 leaves out the files that a problem reads.
    if wanted not in (case.plugin.digest, case.plugin.code_digest):
        raise UsageError("its problem has changed; give the original file with --problem")
    return replace(case, plugin=replace(case.plugin, digest=wanted))


def restorable(
    record: Record,
    results: Results,
    models: Sequence[str] = (),
    problems: Sequence[str] = (),
    data_dir: Path | None = None,
) -> Restorable:
    """Raises UsageError if the checkpoint or the code is not the one that the record names."""
    root, checkpoint = data_directory(data_dir), None
    if record.track != "solver":
        checkpoint = results.checkpoint(record)
        if not checkpoint.is_dir() or not record.hashes.checkpoint:
            raise UsageError(f"its checkpoint {checkpoint} is missing")
        if directory_hash(checkpoint) != record.hashes.checkpoint:
            raise UsageError("its checkpoint is not the one that it was scored with")
    case = _find_case(record, problems, root)
    test = suite_split(record.protocol, case, "test", root, record.protocol.solver)
    return Restorable(record, _find_adapter(record, models, root), test, checkpoint)


def _float32_noise(metric: str, score: float, cells: int) -> float:
    """How far another processor's float32 arithmetic may move a score.

    Rounding has a smooth part of a few units in the last place, which may line up with the model's
    own error. In H1 it also has a rough part that grows with the cells, and that adds in squares.
    """
    if not metric.startswith("mrh1"):
        return 8 * FLOAT32_EPSILON
    rough = min(1.1e-8 * cells, score)
    worst = math.hypot(1.02 * rough, math.sqrt(score**2 - rough**2) + 4 * FLOAT32_EPSILON)
    return worst - score


def _slack(record: Record) -> float:
    """An earlier solver stopped elsewhere within its tolerance, which bounds its error."""
    tolerance = (
        record.options.get("tolerance") if record.hashes.adapter in legacy.EARLIER_SOLVERS else 0
    )
    return float(tolerance) if isinstance(tolerance, int | float) else 0.0


def _discrepancy(found: Restorable, audit: Audit) -> str | None:
    record = found.record
    try:
        model = found.model(audit.device)
        fields = evaluate_model(model, found.test).scorer.record_fields()
        facts: dict[str, tuple[object, object]] = {"track": (record.track, model.track.lower())}
        if record.format_version == 1 and type(model).count_parameters is Baseline.count_parameters:
            facts["parameters"] = (record.cost.parameters, legacy.default_parameter_count(model))
        elif record.cost.parameters is not None:
            facts["parameters"] = (record.cost.parameters, model.known_parameters())
    except Exception as error:
        return describe_failure(error, found.adapter.path)
    for name, (stated, actual) in facts.items():
        if stated != actual:
            return f"it states {name} {stated}, but the model has {actual}"
    # Solvers and classical models compute in float64, where other arithmetic changes nothing.
    is_rounded = record.track != "solver" and bool(
        {"torch", "jax", "tensorflow"} & sys.modules.keys()
    )
    # If one score repeats to the last digits, the arithmetic is the same, and all must repeat.
    pairs = ((getattr(record.metrics, m), getattr(fields["metrics"], m)) for m in ("mrh1", "mrl2"))
    is_rounded &= not any(math.isclose(*pair, rel_tol=1e-12) for pair in pairs)
    for group in ("metrics", "floor"):
        for name, value in fields[group]:
            claimed = getattr(getattr(record, group), name)
            noise = (
                _float32_noise(name, value, found.test.cells)
                if group == "metrics" and is_rounded
                else 0
            )
            if (
                not abs(claimed - value)
                <= audit.tolerance * value
                + noise
                + (group == "metrics") * _slack(record)
                + ABSOLUTE_TOLERANCE
            ):
                return (
                    f"it states {group}.{name} = {claimed:.6g}, but recomputing gives {value:.6g}"
                )
    return None


def _flaw(record: Record, results: Results, audit: Audit) -> str | None:
    """Score the checkpoint in a new process, and say how the record differs, if it does."""
    threads = min(record.environment.threads or 1, core_count())
    try:
        found = restorable(record, results, audit.models, audit.problems, audit.data_dir)
        ensure_built([found.test])
        return call_isolated(_discrepancy, found, audit, threads=threads, listener=Listener())
    except (UsageError, Crashed) as error:
        return str(error)


def verdicts(directory: Path, audit: Audit) -> Iterator[tuple[str, str]]:
    """For each record: "verified", "failed" or "skipped", and what to say of it."""
    audit = replace(audit, device=devices_meant(check_device(audit.device))[0])
    results = Results(directory.absolute())
    results.require_records()
    records, problems = results.read_all()
    yield from (("failed", problem) for problem in problems)
    for record in chosen_records(records, audit.models, audit.cases):
        label = f"{record.suite} {record.case} {record.label} seed {record.seed}"
        if record.status != "ok" or record.source != "run":
            yield (
                "skipped",
                f"{label}: {'scored from predictions' if record.metrics else 'it failed'}",
            )
        elif _slack(record) >= 1:
            yield "skipped", f"{label}: it is one iteration of an earlier solver"
        elif flaw := _flaw(record, results, audit):
            yield "failed", f"{label}: {flaw}"
        else:
            yield "verified", label
