"""Finding a record by what a user knows of it, and making its model in their process."""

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
    if isinstance(model, str):
        # A row's whole label names it too, with its options.
        labelled = [r for r in records if r.varied and r.label.casefold() == model.casefold()]
        return labelled or chosen_records(records, [model], [])
    if not (found := [record for record in records if record.hashes.adapter == model.digest]):
        raise UsageError(f"no record was made with the class {model.path.stem} as it is now")
    return found


def _narrowed(records: list[Record], argument: str, key: Any, wanted: Any) -> list[Record]:
    """Those whose key is wanted. With no wish, all must agree."""
    known = list(dict.fromkeys(repr(key(record)) for record in records))
    found = [record for record in records if wanted is None or key(record) == wanted]
    if not found or (wanted is None and len(known) > 1):
        has = f"{records[0].model} on {records[0].case} has records with {' and '.join(known[:20])}"
        raise UsageError(f"{has}; choose one with {argument}=")
    return found


def _with_options(records: list[Record], options: Mapping[str, Any] | None) -> list[Record]:
    """With no wish, those scored on test samples, and of them the suite's own options, if any."""
    if not options:
        records = [record for record in records if record.split == "test"] or records
    names = sorted(options or {name for record in records for name in record.varied})
    plain = [record for record in records if not record.varied]
    if plain and not options:
        return plain
    wanted = options and scrubbed(to_jsonable_python({**options}, fallback=lambda x: x.tolist()))
    found = _narrowed(
        records, "options", lambda r: {k: r.options.get(k) for k in names}, wanted or None
    )
    return _with_options(found, None) if options else found


def _sound_records(results: Results) -> list[Record]:
    results.require_records()
    every, problems = results.read_all()
    if not every:
        raise UsageError(problems[0])
    return every


def _record(
    results: Results,
    every: list[Record],
    model: str | Plugin,
    case: str,
    suite: str | None,
    seed: int | None,
    options: Mapping[str, Any] | None,
) -> Record:
    found = chosen_records(_of_model(every, model), [], [case])
    names = dict.fromkeys(record.suite for record in found)
    found = _narrowed(found, "suite", lambda r: r.suite, suite and choose("suite", suite, names))
    found = _with_options(found, options)
    if seed is None and results.is_public:  # It has the weights of one seed at most.
        found = [record for record in found if not lacks_checkpoint(record, results)] or found[:1]
    found = _narrowed(found, "seed", lambda r: r.seed, seed)
    found = _narrowed(found, "model", lambda r: r.model, None)
    record = min(found, key=lambda r: (r.status != "ok", r.split != "test", bool(r.study)))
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
    results = Results(Path(directory).expanduser().absolute())
    given = class_plugin(model) if isinstance(model, type) else str(model)
    if isinstance(case, str | Path) and is_python_file(str(case)):
        case = call_isolated(one_case, str(case), threads=1, listener=SILENT)
    name = case.name if isinstance(case, Case) else str(case)
    suite = Path(suite).name.removesuffix(".toml") if suite else None
    every = _sound_records(results)
    record = _record(results, every, given, name, suite, seed and whole(seed, "seed", 0), options)
    files = [*map(str, several(problems))]
    if isinstance(case, Case) and case.plugin and case.plugin.is_file:
        files.append(str(case.plugin.path))
    root = data_directory(data_dir)
    with borrowed():
        found = saved_model(
            record,
            results,
            [given] if isinstance(given, Plugin) or is_python_file(given) else [],
            files,
            root,
            only_predicts=True,
        )
    found = replace(found, data_flaw=data_flaws([record], every)[0])
    return loaded(found, device, ScoredFiles.of(found, root))
