"""Expands a request into its jobs or its data, and refuses mistakes before any work starts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bench_pde.data.cases import Case
from bench_pde.data.catalogue import require_sound_on
from bench_pde.data.opening import suite_source
from bench_pde.data.sampling import SPLITS
from bench_pde.data.source import CaseData
from bench_pde.data.store import Shard
from bench_pde.data.suites import Protocol, Suite, builtin_suite, load_suite
from bench_pde.errors import UsageError, choose
from bench_pde.fem.darcy import installed_solver
from bench_pde.models.entries import Entry, find_entries
from bench_pde.models.options import as_grid, value_text, written
from bench_pde.results.directory import Results
from bench_pde.results.own_code import OwnCode
from bench_pde.results.turns import as_latest
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.finished import with_stored_work
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.solver_rows import models_to_run, runs_on
from bench_pde.runner.plan.study_work import study_work, with_studies
from bench_pde.system.devices import check_device, devices_meant
from bench_pde.system.files import builtin_suites, data_directory
from bench_pde.system.parsing import validated

# At most this number of CPU jobs share the cores by default. Separate jobs use cores better than
# threads do, but each job takes memory, and its case takes disk space.
SIDE_BY_SIDE = 4


def select_suite(request: Request) -> Suite:
    """Load and check the suite that a request names, with the request's own problem files."""
    suite = load_suite(request.suite)
    # A built-in suite's [training] needs no check, which saves importing PyTorch.
    inherited = parent.training if (parent := builtin_suite(suite.extends)) else {}
    if request.suite.lower() not in builtin_suites() and suite.training != inherited:
        from bench_pde.models.torch_baseline import TorchBaseline

        validated(TorchBaseline.Options, suite.training, f"{request.suite}: training")
    return suite.with_problems(request.problems)


def select_protocol(request: Request, suite: Suite) -> Protocol:
    """Return the suite's protocol for the solver that the request names."""
    return suite.protocol(installed_solver(request.solver))


def _sources(request: Request, suite: Suite, cases: list[Case]) -> list[CaseData]:
    """Return the data on which the jobs of each case will run.

    If a problem's fields have changed without an edit of its file, the data directory holds several
    versions of its data, called generations. This chooses the one that matches today's fields.
    """
    results, sources = Results(request.out), []
    for case in cases:
        require_sound_on(case, suite.cells)
        recorded = results.generations(suite.name, case, suite.cells)
        sources.append(
            suite_source(suite, case.reloaded(), request.data_dir, request.solver, recorded)
        )
    return as_latest(results, suite, sources)


def _default_threads(request: Request, device: str, entries: list[Entry]) -> int:
    """Return the number of threads for each job, so that concurrent jobs share all cores.

    On a cluster the result is 1, because a worker's cores are not known here.
    """
    if request.scheduler:
        return 1
    on_cpu = [entry for entry in entries if device == "cpu" or not entry.uses_device]
    gpus = len(devices_meant(device)) if len(on_cpu) < len(entries) else 0
    return max(1, request.cores // (gpus + min(len(on_cpu), SIDE_BY_SIDE)))


def left_out(request: Request, suite: Suite) -> list[str]:
    """Return the names of the suite's models that are skipped because they need a GPU.

    A model is not skipped if the request has a GPU, or names the model.
    """
    named = [model.strip().lower() for model in request.models if isinstance(model, str)]
    wants_all = not request.models or "all" in named
    if not wants_all or (request.device or "cpu").lower() != "cpu":
        return []
    return [name for name in suite.needs_gpu if name not in named]


def with_tuples_resolved(request: Request, options: Any) -> Any:
    """Return the options of `bench_pde.run`, with each tuple that is one value put into a list.

    A tuple may be one value or several values to try, and only the chosen models can tell which.
    """
    items = options.items() if isinstance(options, Mapping) else ()
    if not (tuples := {name: value for name, value in items if isinstance(value, tuple)}):
        return options
    grid = {**as_grid({**options, **dict.fromkeys(tuples)}), **tuples}
    suite = select_suite(request)
    entries = find_entries(suite, request.models or suite.models, request.data_dir, grid)
    resolved = dict(options)
    for name in tuples:
        values = [entry.options[name] for entry in entries if name in entry.varied]
        if len(set(map(value_text, values))) == 1:
            resolved[name] = values[:1]
    return resolved


def select_jobs(request: Request) -> list[Job]:
    """Return a job for each model, seed and case of a request, or raise UsageError."""
    suite = select_suite(request)
    protocol = select_protocol(request, suite)
    cases = suite.find_cases(request.cases or suite.cases)
    device = check_device(request.device or "cpu", local=not request.scheduler)
    models = models_to_run(request, suite, cases)
    entries = find_entries(suite, models, request.data_dir, request.options)
    entries = [entry for entry in entries if any(runs_on(entry, case, request) for case in cases)]
    entries = [entry for entry in entries if entry.name.lower() not in left_out(request, suite)]
    if not entries:
        raise UsageError(f"suite '{suite.name}' lists no models to run here; name one with --model")
    if protocol.solver == "fenics" and any(entry.galerkin for entry in entries):
        raise UsageError("galerkin targets need the default solver; drop --solver fenics")
    if suite.imported and any(entry.galerkin for entry in entries):
        raise UsageError("galerkin targets need the equation, which imported data does not have")
    sources, results = _sources(request, suite, cases), Results(request.out.absolute())
    used = [*suite.find_cases(suite.cases), *(data.case for data in sources)]
    plugins = [*(case.plugin for case in used if case.plugin), *(entry.plugin for entry in entries)]
    own_code = OwnCode.of(request.suite, suite, plugins)
    trials = results.trials(suite.name)
    jobs = [
        Job(
            suite.name,
            protocol,
            data,
            entry,
            seed,
            data_directory(request.data_dir),
            results,
            device if entry.uses_device else "cpu",
            request.threads or suite.threads or _default_threads(request, device, entries),
            request.max_train_seconds if entry.obeys_time_limit else None,
            request.force,
            own_code,
            split=request.split,
            tensorboard=request.tensorboard,
            is_variant="model" in suite.options.get(entry.name, {}),
            finding=None if request.suite.lower() in builtin_suites() else suite.finding,
            trials_run=trials[entry.name.casefold(), entry.builtin],
            trials_stated=suite.trials_of(entry.name, builtin=entry.plugin.is_builtin),
        )
        for entry in entries
        for seed in range((request.seeds or suite.seeds) if entry.stochastic else 1)
        for data in sources
        if runs_on(entry, data.case, request)
    ]
    entry_by_location: dict[Path, Entry] = {}
    for job in jobs:
        if (other := entry_by_location.setdefault(job.location, job.entry)) is not job.entry:
            first_options, second_options = (
                ", ".join(written(clashing.options, clashing.varied))
                for clashing in (other, job.entry)
            )
            raise UsageError(
                f"{first_options} and {second_options} would both be the row '{job.model}', since "
                "a row's name has no absolute path and no letter case. Give relative paths, or "
                "other names."
            )
    jobs = [*map(with_stored_work, jobs)]
    return with_studies(jobs, study_work(suite, request)) if request.split == "test" else jobs


def select_shards(request: Request, names: list[str]) -> list[Shard]:
    """Return the shards of the named splits of the request's cases, or of all their splits.

    If the request names models, only the shards that those models use are returned.
    """
    wanted = [choose("split", name, SPLITS) for name in names] or SPLITS
    if request.models:
        shards = [shard for job in select_jobs(request) for shard in job.shards]
    else:
        suite = select_suite(request)
        select_protocol(request, suite)
        splits, works = [], study_work(suite, request)
        for data in _sources(request, suite, suite.find_cases(request.cases or suite.cases)):
            splits += [*map(data.split, SPLITS)]
            splits += [split for work in works for split in work.splits(data)]
        shards = [shard for split in splits for shard in split.shards]
    return [shard for shard in shards if shard.recipe.split in wanted]
