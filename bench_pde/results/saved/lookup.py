"""Finding the record that a user's arguments name, and loading its model into their process."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from bench_pde.arguments import several, whole
from bench_pde.data.cases import Case
from bench_pde.data.catalogue import one_case
from bench_pde.errors import UsageError, choose
from bench_pde.models.entries import Model
from bench_pde.results.directory import Results
from bench_pde.results.record import Record
from bench_pde.results.saved.loaded_model import LoadedModel, loaded
from bench_pde.results.saved.saved_model import chosen_records, lacks_checkpoint, saved_model
from bench_pde.results.saved.scored_files import ScoredFiles
from bench_pde.results.scrubbing import scrubbed
from bench_pde.results.versions import data_flaws
from bench_pde.system.files import data_directory, is_python_file
from bench_pde.system.plugins.classes import class_plugin
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.process_state import borrowed
from bench_pde.system.processes import SILENT, call_isolated


def _of_model(records: list[Record], model: str | Plugin) -> list[Record]:
    """Return the records of a model, which is given by its name, label, file or class."""
    if isinstance(model, str):
        # A row's whole label names it too, with its options.
        labelled = [r for r in records if r.varied and r.label.casefold() == model.casefold()]
        return labelled or chosen_records(records, [model], [])
    if not (matching := [record for record in records if record.hashes.adapter == model.digest]):
        raise UsageError(f"no record was made with the class {model.path.stem} as it is now")
    return matching


def _narrowed(records: list[Record], argument: str, key: Any, wanted: Any) -> list[Record]:
    """Return the records whose `key` equals `wanted`. With None, all must have the same key.

    Otherwise raise UsageError, which tells the user to choose a record with `argument`.
    """
    known = list(dict.fromkeys(repr(key(record)) for record in records))
    matching = [record for record in records if wanted is None or key(record) == wanted]
    if not matching or (wanted is None and len(known) > 1):
        choices = (
            f"{records[0].model} on {records[0].case} has records with {' and '.join(known[:20])}"
        )
        raise UsageError(f"{choices}; choose one with {argument}=")
    return matching


def _with_options(records: list[Record], options: Mapping[str, Any] | None) -> list[Record]:
    """Return the records that have these option values. Raise UsageError if that is ambiguous.

    Without `options`, test records are preferred, and among them the records whose options no
    command has set.
    """
    if not options:
        records = [record for record in records if record.split == "test"] or records
    names = sorted(options or {name for record in records for name in record.varied})
    plain = [record for record in records if not record.varied]
    if plain and not options:
        return plain
    wanted = options and scrubbed(to_jsonable_python({**options}, fallback=lambda x: x.tolist()))
    matching = _narrowed(
        records, "options", lambda r: {k: r.options.get(k) for k in names}, wanted or None
    )
    return _with_options(matching, None) if options else matching


def _sound_records(results: Results) -> list[Record]:
    """Return the valid records of a results directory. Raise UsageError if it has none."""
    results.require_records()
    records, problems = results.read_all()
    if not records:
        raise UsageError(problems[0])
    return records


def _record(
    results: Results,
    records: list[Record],
    model: str | Plugin,
    case: str,
    suite: str | None,
    seed: int | None,
    options: Mapping[str, Any] | None,
) -> Record:
    """Return the one record that the arguments choose among `records`.

    Raise UsageError if none or several match, or if the record has no trained model to load.
    """
    matching = chosen_records(_of_model(records, model), [], [case])
    if suite is None and results.is_public:  # Most of its suites have no weights to load.
        with_weights = {r.suite for r in matching if not lacks_checkpoint(r, results)}
        matching = [record for record in matching if record.suite in with_weights] or matching
    names = dict.fromkeys(record.suite for record in matching)
    matching = _narrowed(
        matching, "suite", lambda r: r.suite, suite and choose("suite", suite, names)
    )
    matching = _with_options(matching, options)
    if seed is None and results.is_public:  # It has the weights of one seed at most.
        matching = [
            record for record in matching if not lacks_checkpoint(record, results)
        ] or matching[:1]
    matching = _narrowed(matching, "seed", lambda r: r.seed, seed)
    matching = _narrowed(matching, "model", lambda r: r.model, None)
    record = min(matching, key=lambda r: (r.status != "ok", r.split != "test", bool(r.study)))
    row = f"{record.label} on {record.case}"
    if record.source != "run":
        raise UsageError(f"{row} was scored from predictions, so there is no model here to load")
    if record.status != "ok":
        raise UsageError(f"{row} has no trained model: {record.error or record.note}")
    if lacks_checkpoint(record, results):
        cause = record.note if not record.hashes.checkpoint else "Copy checkpoints/ with results/."
        raise UsageError(
            f"{row} has no checkpoint in {results.root}. {'' if results.is_public else f'{cause} '}"
            "'verify --refit --keep' trains it again."
        )
    return record


def looked_up(
    directory: str | Path,
    model: Model | Path,
    case: str | Case,
    suite: str | Path | None,
    seed: int | None,
    options: Mapping[str, Any] | None,
    problems: Iterable[str | Path] | str | Path,
    device: str,
    data_dir: str | Path | None,
) -> LoadedModel:
    """Find and load a trained model. The arguments are those of `load_model`."""
    results = Results(Path(directory).expanduser().absolute())
    model_or_class = class_plugin(model) if isinstance(model, type) else str(model)
    if isinstance(case, str | Path) and is_python_file(str(case)):
        case = call_isolated(one_case, str(case), threads=1, listener=SILENT)
    name = case.name if isinstance(case, Case) else str(case)
    suite = Path(suite).name.removesuffix(".toml") if suite else None
    records = _sound_records(results)
    record = _record(
        results, records, model_or_class, name, suite, seed and whole(seed, "seed", 0), options
    )
    files = [*map(str, several(problems))]
    if isinstance(case, Case) and case.plugin and case.plugin.is_file:
        files.append(str(case.plugin.path))
    root = data_directory(data_dir)
    with borrowed():
        saved = saved_model(
            record,
            results,
            [model_or_class]
            if isinstance(model_or_class, Plugin) or is_python_file(model_or_class)
            else [],
            files,
            root,
            only_predicts=True,
        )
    saved = replace(saved, data_flaw=data_flaws([record], records)[0])
    return loaded(saved, device, ScoredFiles.of(saved, root))
