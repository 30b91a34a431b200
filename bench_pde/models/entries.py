"""Resolving the names of models to entries, through a suite's variants and the users' files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

from bench_pde.data.suites import Suite
from bench_pde.errors import Crashed, UsageError, choose, unknown_name
from bench_pde.models.baseline import Baseline
from bench_pde.models.describing import describe
from bench_pde.models.entry import Entry
from bench_pde.models.options import Grid
from bench_pde.system.files import data_directory, digest, is_python_file
from bench_pde.system.plugins.built_in import builtin_files
from bench_pde.system.plugins.loading import load
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.process import call_apart
from bench_pde.upgrade.built_ins import adapter_file

# A built-in's name, a variant that the suite defines, a user's file, or a user's class.
Model = str | type[Baseline]


def _describe_file(suite: Suite, plugin: Plugin, variant: str | None, grid: Grid) -> list[Entry]:
    """Load an adapter's file into this process, and return its entries."""
    return describe(suite, plugin, load(plugin, Baseline), variant, grid)


def _describe_apart(
    suite: Suite, plugin: Plugin, variant: str | None, grid: Grid, data_dir: Path
) -> list[Entry]:
    """Return the entries of an adapter's file. A user's file runs in a process of its own."""
    call = partial(_describe_file, suite, plugin, variant, grid)
    if plugin.is_builtin:
        return call()
    try:
        entries, with_files = call_apart(plugin, data_dir, call)
    except Crashed as crash:
        raise UsageError(f"{plugin.path.name} cannot be imported: {crash}") from None
    return [replace(entry, plugin=with_files) for entry in entries]


@dataclass
class _Resolver:
    """Finds the entries for the models of one suite, and loads each file only once."""

    suite: Suite
    data_dir: Path
    grid: Grid = field(default_factory=dict)
    _described: dict[tuple[str, str | None], list[Entry]] = field(default_factory=dict)

    @cached_property
    def builtins(self) -> dict[str, Path]:
        return builtin_files("baselines")

    @cached_property
    def variants(self) -> dict[str, str]:
        """For each variant that the suite defines, the name or the file of its model."""
        tables = self.suite.options.items()
        return {name: str(table["model"]) for name, table in tables if "model" in table}

    def _of_file(self, path: str | Path, variant: str | None = None) -> list[Entry]:
        """Return the entries of an adapter's file, under the name `variant` if that is given."""
        key = (str(Path(path).absolute()), variant)
        if key not in self._described:
            self._described[key] = _describe_apart(
                self.suite, Plugin.at(path), variant, self.grid, self.data_dir
            )
        return self._described[key]

    def _files_by_name(self, paths: Sequence[str]) -> dict[str, str]:
        """Return the adapter files among the paths, by the names of their models."""
        return {self._of_file(path)[0].name: path for path in paths if is_python_file(path)}

    def described(self, model: Model) -> list[Entry]:
        """Return the entries for a name, a file or a class, whether or not they can run here."""
        if not isinstance(model, str):
            from bench_pde.system.plugins.classes import class_plugin

            return describe(self.suite, class_plugin(model), model, None, self.grid)
        if is_python_file(model):
            return self._of_file(model)
        names = [*self.builtins, *self.variants]
        # A user's file that the suite lists keeps its name against a built-in.
        files = self._files_by_name(self.suite.models)
        name = choose("model", model, dict.fromkeys([*files, *names]))
        if name in files:
            return self.described(files[name])
        base = self.variants.get(name, name)
        path: str | Path = base
        if not is_python_file(base):
            base, tables = choose("model", base, self.builtins), self.suite.options
            options = {**tables.get(base, {}), **tables.get(name, {})}
            path = adapter_file(self.builtins[base], options)
        return self._of_file(path, name if name in self.variants else None)

    def entries(self, model: Model) -> Iterator[Entry]:
        """Yield the entries for a model, or for "all", and refuse a model that cannot run here."""
        if isinstance(model, str) and model.lower() == "all":
            every = chain(*map(self.described, [*self.builtins, *self.variants]))
            yield from (entry for entry in every if not entry.unavailable)
            return
        for entry in self.described(model):
            if entry.unavailable:
                raise UsageError(entry.unavailable)
            yield entry

    def refuse_stray_options(self, chosen: list[str]) -> None:
        """Raise UsageError if the suite sets options or trials for a model that does not exist."""
        known = [name.lower() for name in (*self.builtins, *self.variants, *chosen)]
        tables = {name: f"options.{name}" for name in self.suite.options}
        tables = dict.fromkeys(self.suite.trials, "trials") | tables
        if not set(tables) <= set(known):
            known += map(
                str.lower, self._files_by_name([*self.suite.models, *self.variants.values()])
            )
        for name, table in tables.items():
            if name not in known:
                raise UsageError(
                    f"suite '{self.suite.name}', [{table}]: "
                    f"{unknown_name('model', name, dict.fromkeys(known))} "
                    'To define a model there, add model = "NAME" or model = "FILE.py".'
                )


def find_entry(suite: Suite, model: Model) -> Entry:
    """Return the entry of one model, with the options that the suite sets."""
    return _Resolver(suite, data_directory()).described(model)[0]


def find_entries(
    suite: Suite, models: Sequence[Model], data_dir: Path | None = None, grid: Grid | None = None
) -> list[Entry]:
    """Return the entries of the models, each once, for each combination of the options in `grid`.

    The name "all" stands for every built-in model and variant that can run here.
    """
    resolver = _Resolver(suite, data_directory(data_dir), grid or {})
    entries: dict[tuple[str, bool, str], Entry] = {}
    plugins: dict[tuple[str, bool], Plugin] = {}
    for entry in (entry for model in models for entry in resolver.entries(model)):
        key = (entry.name.casefold(), entry.builtin)
        entries.setdefault((*key, digest(entry.options)), entry)
        first, second = plugins.setdefault(key, entry.plugin), entry.plugin
        # The same code in two folders may read different files.
        is_apart = (
            not (first.is_builtin or second.is_builtin)
            and first.path.resolve() != second.path.resolve()
        )
        if first.code.digest != second.code.digest or is_apart:
            raise UsageError(f"two different models are called '{entry.name}'; rename one")
    resolver.refuse_stray_options([entry.name for entry in entries.values()])
    known = sorted({name for entry in entries.values() for name in entry.options})
    if unknown := [name for name in resolver.grid if name not in known]:
        hint = unknown_name("option", unknown[0], known)
        raise UsageError(f"no chosen model has this option: {hint}")
    return list(entries.values())
