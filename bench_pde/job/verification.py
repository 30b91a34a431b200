"""Bringing a record's model back from its checkpoint, and recomputing its scores.

Code never comes from the results directory, which may be someone else's. It is built in, named
by the user, or a copy that the user's own run left in their data directory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bench_pde import legacy
from bench_pde.adapters.baseline import Baseline, Task
from bench_pde.data.cases import get_case
from bench_pde.data.store import Split, data_directory
from bench_pde.errors import UsageError, choose
from bench_pde.job.fitting import create_seeded
from bench_pde.job.scoring import evaluate_model
from bench_pde.machine.isolation import Crashed, Listener, call_isolated
from bench_pde.machine.timing import usable_cores
from bench_pde.plugins import Plugin, builtin_files, describe_failure
from bench_pde.protocol.splits import ensure_built, suite_split
from bench_pde.protocol.suites import builtin_suites, is_python_file, load_suite
from bench_pde.results.directory import Results, directory_hash
from bench_pde.results.record import Record

# The data's own accuracy: below it, scores are rounding.
ABSOLUTE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Restorable:
    """A record, with the code, data and checkpoint that it names."""

    record: Record
    adapter: Plugin
    test: Split
    checkpoint: Path | None

    def model(self) -> Baseline:
        adapter = self.adapter.load(Baseline)
        task = Task(self.test.case, self.test.cells, self.record.seed)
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


def chosen_records(records: list[Record], models: list[str], cases: list[str]) -> list[Record]:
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
    builtins = builtin_files("baselines")
    paths = [*map(Path, filter(is_python_file, files)), *builtins.values()]
    for plugin in map(Plugin.at, paths):
        if plugin.digest == record.hashes.adapter:
            return plugin
    if kept := Plugin.kept(record.hashes.adapter or "", data_dir):
        return kept
    # A built-in that has changed since must still reproduce the record.
    if record.hashes.adapter in legacy.SUCCESSORS:
        return Plugin.at(builtins[legacy.SUCCESSORS[record.hashes.adapter][0]])
    tables = load_suite(record.suite).options if record.suite in builtin_suites() else {}
    if path := builtins.get(tables.get(record.model, {}).get("model", record.model)):
        return Plugin.at(path)
    raise UsageError("its adapter is not here, or has changed; give the file with --model")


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
    kept = Plugin.kept(record.hashes.problem, root)
    case = get_case(record.case, [kept.path] if kept else problems)
    if case.plugin.digest != record.hashes.problem:
        raise UsageError("its problem has changed; give the original file with --problem")
    test = suite_split(record.protocol, case, "test", root, record.protocol.solver)
    return Restorable(record, _find_adapter(record, models, root), test, checkpoint)


def _discrepancy(found: Restorable, tolerance: float) -> str | None:
    record = found.record
    try:
        model = found.model()
        fields = evaluate_model(model, found.test).scorer.record_fields()
        facts = {
            "track": (record.track, model.track.lower()),
            "parameters": (record.cost.parameters, model.count_parameters()),
        }
    except Exception as error:
        return describe_failure(error, found.adapter.path)
    for name, (stated, actual) in facts.items():
        if stated != actual:
            return f"it states {name} {stated}, but the model has {actual}"
    for group in ("metrics", "floor"):
        for name, value in fields[group]:
            claimed = getattr(getattr(record, group), name)
            if not math.isclose(claimed, value, rel_tol=tolerance, abs_tol=ABSOLUTE_TOLERANCE):
                return (
                    f"it states {group}.{name} = {claimed:.6g}, but recomputing gives {value:.6g}"
                )
    return None


def discrepancy(found: Restorable, tolerance: float) -> str | None:
    """Score the checkpoint in a new process, and say how the record differs, if it does."""
    ensure_built([found.test])
    threads = min(found.record.environment.threads or 1, len(usable_cores()))
    try:
        return call_isolated(_discrepancy, found, tolerance, threads=threads, listener=Listener())
    except Crashed as crash:
        return str(crash)
