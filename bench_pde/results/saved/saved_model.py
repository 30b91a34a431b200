"""Finding the code, the data and the checkpoint with which a record's model can be loaded.

A results directory may be someone else's, so its code runs only if the user trusts it. Any other
code is built in, is named by the user, or is a copy that the user's own run left in their data
directory.
"""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bench_pde.data.cases import Case
from bench_pde.data.catalogue import imported_case, recorded_case, with_recorded_inputs
from bench_pde.data.fingerprints import Generation, agree
from bench_pde.data.imported import folder_of
from bench_pde.data.opening import suite_source
from bench_pde.data.source import CaseData, Split
from bench_pde.data.suites import Sizes, builtin_suite
from bench_pde.errors import UsageError, choose
from bench_pde.models.baseline import Baseline, Task
from bench_pde.models.entries import Entry
from bench_pde.results.directory import Results, directory_hash
from bench_pde.results.own_code import carried
from bench_pde.results.record import Record
from bench_pde.system.files import data_directory, is_python_file
from bench_pde.system.parsing import validated
from bench_pde.system.plugins import copies
from bench_pde.system.plugins.built_in import builtin_files
from bench_pde.system.plugins.loading import load
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.processes import SILENT, call_isolated
from bench_pde.system.repeatable import make_repeatable
from bench_pde.upgrade import code as earlier
from bench_pde.upgrade.built_ins import adapter_file

# Such a function finds the code that a results directory carries, by its hashes.
Shipped = Callable[[Sequence[str]], Plugin | None]


@dataclass(frozen=True)
class SavedModel:
    """A record, with the code, data and checkpoint that it names."""

    record: Record
    adapter: Plugin
    data: CaseData
    checkpoint: Path | None
    count: int | None = None
    """The number of test samples to use, or None for all of them."""
    data_flaw: str | None = None
    """The reason why the record's data may not be the latest in its results directory."""

    @property
    def test(self) -> Split:
        """The samples on which the record was scored, which may be the validation split."""
        return self.data.split(self.record.split, self.count)

    @property
    def needs_fitting(self) -> bool:
        """Whether the model learns from data and has no checkpoint, so it must be trained again."""
        return self.record.track != "solver" and not self.checkpoint

    @property
    def entry(self) -> Entry:
        """The model with its recorded options, for working out which samples it was given."""
        record = self.record
        counts = {k: v for k, v in record.options.items() if k in Baseline.Options.model_fields}
        options = record.options | validated(Baseline.Options, counts, "its options").model_dump()
        return Entry(record.model, self.adapter, options, record.track, True, False)

    @property
    def validation(self) -> Split:
        """The validation samples that the model was given."""
        count = self.entry.validation_count(self.record.protocol.samples.validation)
        return self.data.split("validation", count)

    def model(
        self,
        device: str = "cpu",
        threads: int = 1,
        prepare: Callable[[int], None] = make_repeatable,
    ) -> Baseline:
        """Create the model, and load its checkpoint if it has one.

        `prepare` is called with the seed first. The default changes the state of the whole process,
        which must then be the adapter's own.
        """
        adapter = load(self.adapter, Baseline)
        task = Task(self.data.case, self.data.cells, self.record.seed, device, threads=threads)
        record = self.record
        prepare(task.seed)
        model = adapter.create(task, **record.options)
        if earlier.has_faulty_spectral_layers(record.hashes.adapter):
            from bench_pde.nn.earlier.spectral import restore_faulty_layers

            restore_faulty_layers(model, record.environment.libraries)
        if self.checkpoint:
            model.load(self.checkpoint)
        return model

    def require_scored_on(self, data: CaseData) -> None:
        """Raise UsageError unless `data` comes from the version of the problem that was scored."""
        record, case, today = self.record, data.case, data.generation
        is_same = _with_hash(case, record.hashes.problem) is not None
        is_same = is_same and agree(record.generation.kappa, today.kappa)
        # A change of an own solver on the suite's grid alone shows only in the generation's name.
        if not is_same or (case.has_own_solver and record.generation.name != today.name):
            raise UsageError(
                f"{record.label} was scored on another version of {case.name}. The problem, a file "
                "that it uses, or the suite's grid has changed since. Run the model again, or undo "
                "the change."
            )

    def parameters(self, model: Baseline) -> int | None:
        """Count a model's parameters as the record's release did. Return None if it did not."""
        if self.record.cost.parameters is None:
            return None
        return earlier.parameter_count(model, self.record.upgraded_from)


def slack(record: Record) -> float:
    """Return how far a record's errors may be from today's, because the solver has changed."""
    return earlier.solver_slack(record.hashes.adapter, record.options)


def chosen_records(
    records: list[Record], models: Sequence[str], cases: Sequence[str]
) -> list[Record]:
    """Return the records of these models and cases. An empty list chooses all of them.

    A model is given by its name or by its adapter file. An unknown one raises UsageError.
    """
    by_model = dict.fromkeys(record.model for record in records)
    # A renamed case answers to its first name too, unless another case has that name now.
    by_case = {record.stored_case: record.case for record in records if record.stored_case}
    by_case |= {record.case: record.case for record in records}
    names = [choose("trained model", name, by_model) for name in models if not is_python_file(name)]
    files = [Plugin.at(name) for name in models if is_python_file(name)]
    for plugin in files:
        if all(record.hashes.adapter != plugin.digest for record in records):
            raise UsageError(f"no record was made with {plugin.path.name} as it is now")
    digests = [plugin.digest for plugin in files]
    wanted = [
        by_case[choose("case of a trained model", name, by_case)] for name in cases
    ] or by_case
    return [
        record
        for record in records
        if record.case in wanted
        and (not models or record.model in names or record.hashes.adapter in digests)
    ]


def _find_adapter(
    record: Record, models: Sequence[str | Plugin], data_dir: Path, shipped: Shipped
) -> Plugin:
    """Return the adapter with which a record was made, or raise UsageError if it is not found.

    The search tries the user's unchanged file, the copy in the data directory, a built-in, and last
    the copy that the results directory carries.
    """
    builtins, code = builtin_files("baselines"), record.hashes.adapter or ""
    key = record.hashes.sources or code
    named = [candidate for candidate in models if isinstance(candidate, Plugin)]
    named += [
        Plugin.at(candidate)
        for candidate in models
        if isinstance(candidate, str) and is_python_file(candidate)
    ]
    if in_place := copies.original(key, data_dir):
        named.insert(0, in_place)
    matching = [
        candidate
        for candidate in (*named, *map(Plugin.at, builtins.values()))
        if candidate.code.digest == code
    ]
    scored = copies.as_copied(matching[0], key, data_dir) if matching else None
    changes = [plugin.changed_since(scored, data_dir) if scored else [] for plugin in matching]
    if [] in changes:
        return matching[changes.index([])]
    if kept := copies.kept(key, code, data_dir):
        return kept
    if changes:
        raise UsageError(
            f"{', '.join(changes[0][:3])} changed since it was scored, and no copy is left"
        )
    # A built-in that has changed since must still reproduce the record.
    tables = suite.options if (suite := builtin_suite(record.suite)) else {}
    name = tables.get(record.model, {}).get("model", record.model) if record.builtin else ""
    if path := builtins.get(earlier.SUCCESSORS.get(code, name)):
        return Plugin.at(path)
    if (sent := shipped([key, code])) and sent.code.digest == code:
        return sent
    raise UsageError(
        "its adapter is not here, or has changed. Give the file with --model, or to load_model in "
        "place of the name."
    )


def _as_recorded(plugin: Plugin, record: Record) -> Plugin:
    """Return the plug-in, adapted so that it means what it meant to the record's release."""
    if plugin.is_builtin:
        return Plugin.at(adapter_file(plugin.path, record.options))
    if record.upgraded_from:
        earlier.find_moved_modules()
    if record.upgraded_from not in earlier.FORMATS_WITH_OTHER_NAMES:
        return plugin
    source = plugin.code.contents[plugin.path]
    contents = {
        **plugin.code.contents,
        plugin.path: earlier.as_it_meant(source) if plugin.is_file else source,
    }
    return replace(plugin, code=replace(plugin.code, contents=contents))


def _with_hash(case: Case, wanted: str) -> Case | None:
    """Return the case in the form whose problem has the hash `wanted`, or None if it has none."""
    if not (today := case.plugin):
        return case if case.digest == wanted else None
    # A record's hash may leave out the files that its problem reads, or count its modules twice.
    for plugin in (today, today.without_files(), today.with_modules()):
        if plugin.digest == wanted:
            return replace(case, plugin=plugin)
    return None


def has_scored_problem(files: Sequence[str], name: str, problem_hash: str) -> bool:
    """Return whether these problem files, or a built-in, give the case `name` with this hash."""
    with suppress(UsageError):  # No file defines the case, or a file no longer loads.
        return _with_hash(recorded_case(name, files), problem_hash) is not None
    return False


def _find_case(
    name: str, wanted: str, files: Sequence[str], data_dir: Path, shipped: Shipped, unwatched: bool
) -> Case:
    """Return the case `name` whose problem has the hash `wanted`, or raise UsageError.

    With `unwatched`, the problem `files` are examined in another process, so that this process gets
    no audit hook.
    """
    problem, _, p = name.rpartition("-")
    if p.isdecimal() and (kept := copies.kept(wanted, wanted, data_dir)):
        return Case(problem, int(p), kept)
    if not files and (sent := shipped([wanted])):
        files = [str(sent.path)]
        sys.path += [
            str(folder) for folder in sent.ahead if folder.is_dir() and str(folder) not in sys.path
        ]
    # Finding the files that a user's problem reads leaves an audit hook in the process.
    apart = partial(call_isolated, recorded_case, threads=1, listener=SILENT)
    case: Case = apart(name, files) if unwatched and files else recorded_case(name, files)
    if scored := _with_hash(case, wanted):
        return scored
    raise UsageError("its problem has changed; give the original file with --problem")


@dataclass(frozen=True)
class DataFinder:
    """A way to find the data that a record names, with the problem's code as it was then."""

    record: Record
    results: Results
    problems: Sequence[str]
    """The problem files that the user has named."""
    data_dir: Path
    only_predicts: bool = False

    def find(self, name: str, problem_hash: str, generation: Generation, sizes: Sizes) -> CaseData:
        """Return the data of the case `name`. Raise UsageError if its problem has changed."""
        record, results, home = self.record, self.results, self.data_dir
        if record.protocol.solver:
            shipped = partial(carried, results.root)
            case = _find_case(name, problem_hash, self.problems, home, shipped, self.only_predicts)
            case = replace(case, plugin=_as_recorded(case.formulas.plugin, record))
            case = with_recorded_inputs(case, generation, record.dimension)
        else:
            case = imported_case(name, problem_hash)
            if self.only_predicts and folder_of(results.checkpoints, problem_hash).exists():
                home = results.checkpoints
        solver, only_predicts = record.protocol.solver, self.only_predicts
        data = suite_source(sizes, case, home, solver, [generation], only_predicts=only_predicts)
        if not agree(data.generation.kappa, generation.kappa):
            changed = "the solver or a field" if case.has_own_solver else "kappa"
            raise UsageError(f"{changed} of {case.name} has changed since it was scored")
        return data


def lacks_checkpoint(record: Record, results: Results) -> bool:
    """Return whether the record's model needs weights that the results directory does not have."""
    is_kept = record.hashes.checkpoint and results.checkpoint(record).is_dir()
    return record.track != "solver" and not is_kept


def saved_model(
    record: Record,
    results: Results,
    models: Sequence[str | Plugin] = (),
    problems: Sequence[str] = (),
    data_dir: Path | None = None,
    *,
    refit: bool = False,
    only_predicts: bool = False,
) -> SavedModel:
    """Find the code, the data and the checkpoint of a record, without loading its model.

    Raise UsageError if any of them is not the one that the record names. With `refit`, the
    checkpoint may be missing. With `only_predicts`, imported data may be missing too, and this
    process gets no audit hook.
    """
    root, checkpoint = data_directory(data_dir), None
    shipped = partial(carried, results.root)
    if record.track != "solver" and not (refit and lacks_checkpoint(record, results)):
        checkpoint = results.checkpoint(record)
        if lacks_checkpoint(record, results):
            raise UsageError(
                f"its checkpoint {checkpoint} is missing; 'verify --refit' fits the model again"
            )
        if directory_hash(checkpoint) != record.hashes.checkpoint:
            raise UsageError("its checkpoint is not the one that it was scored with")

    finder = DataFinder(record, results, problems, root, only_predicts)
    data = finder.find(record.case, record.hashes.problem, record.generation, record.protocol)
    if (dimension := data.case.dimension) != record.dimension:
        raise UsageError(f"it states {record.dimension} dimensions, but its case has {dimension}")
    adapter = _as_recorded(_find_adapter(record, models, root, shipped), record)
    return SavedModel(record, adapter, data, checkpoint)
