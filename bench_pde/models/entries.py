"""Entries: a model's name resolved to an adapter and its options in one suite."""

import ast
import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any

from bench_pde.data.samples import Samples
from bench_pde.data.source import CaseData
from bench_pde.data.suites import TRACKS, Suite, builtin_model_names
from bench_pde.errors import Crashed, UsageError, choose, unknown_name
from bench_pde.fem.grid import level_cells
from bench_pde.models.baseline import Baseline, Task
from bench_pde.models.device_use import is_given_device
from bench_pde.models.options import Grid, combinations, variant_card
from bench_pde.system.files import check_name, data_directory, digest, is_python_file
from bench_pde.system.parsing import validated
from bench_pde.system.plugins.built_in import builtin_files, default_name
from bench_pde.system.plugins.classes import class_plugin
from bench_pde.system.plugins.loading import load
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.process import call_apart
from bench_pde.upgrade.code import adapter_file

# The options that count samples, and the split whose samples each counts.
SAMPLE_COUNTS = {"train_samples": "train", "validation_samples": "validation"}

# A built-in's name, a variant that the suite defines, a user's file, or a user's class.
Model = str | type[Baseline]


@dataclass(frozen=True)
class Entry:
    name: str
    plugin: Plugin
    options: dict[str, Any]
    track: str
    stochastic: bool
    obeys_time_limit: bool
    can_estimate: bool = False
    unavailable: str | None = None
    """Why it cannot run here."""
    builtin: bool = False
    """Whether its name is that of a built-in model or variant, and means it."""
    changed_options: tuple[str, ...] = ()
    """Those that enter the hash of its jobs, since they differ from their defaults."""
    card: str = ""
    varied: tuple[str, ...] = ()
    """The options that the command has set."""
    multilevel: bool = False
    uses_device: bool = False
    """Whether its jobs get a GPU, if the run has one."""

    def create(self, task: Task) -> Baseline:
        return load(self.plugin, Baseline).create(task, **self.options)

    def train_counts(self, offered: int, cells: int) -> list[int]:
        """The training samples that the model uses on each level, coarsest first."""
        levels = range(len(level_cells(cells)))
        count = (
            0 if self.track == "solver" else min(offered, self.options["train_samples"] or offered)
        )
        if not self.decay:
            return [count for _ in levels]
        return [max(count >> level, 1) for level in levels]

    def validation_count(self, offered: int) -> int:
        wanted = 0 if self.track == "solver" else self.options["validation_samples"]
        return offered if wanted is None else int(min(offered, wanted))

    def samples(self, data: CaseData) -> tuple[Samples, Samples]:
        """The training and validation samples that the model asks for."""
        train, validation = data.split("train"), data.split("validation")
        coarse = self.options.get("coarse_cells", 0) if self.plugin.is_builtin else 0
        return (
            Samples(train, self.train_counts(len(train), data.cells), self.galerkin, coarse),
            Samples(data.split("validation", self.validation_count(len(validation)))),
        )

    @property
    def decay(self) -> bool:
        """A number of this name is the model's own, such as a rate of decay."""
        return self.options.get("decay") is True

    @property
    def trains_in_tf32(self) -> bool:
        return self.options.get("training_precision") == "tf32"

    @property
    def galerkin(self) -> bool:
        return self.options.get("targets") == "galerkin"


def _docstring(adapter: type[Baseline], plugin: Plugin) -> str:
    """Its class's own, or else its file's."""
    text = plugin.code.contents[plugin.path].decode() if plugin.is_file else ""
    return inspect.cleandoc(adapter.__doc__ or ast.get_docstring(ast.parse(text)) or "")


def _within_samples(suite: Suite, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with each count of samples lowered to what the suite has."""
    lowered = {
        name: min(options[name], getattr(suite.samples, split))
        for name, split in SAMPLE_COUNTS.items()
        if isinstance(options.get(name), int)
    }
    return {**options, **lowered}


def _describe(
    suite: Suite, plugin: Plugin, adapter: type[Baseline], variant: str | None, grid: Grid
) -> list[Entry]:
    """One for each combination of the options in `grid` that the adapter has."""
    if not (isinstance(adapter.Options, type) and issubclass(adapter.Options, Baseline.Options)):
        raise UsageError(f"{adapter.__name__}.Options must subclass its base class's Options")
    default = default_name(plugin.path) if plugin.is_file else adapter.__name__
    own = check_name(str(adapter.name) or default)
    name = check_name(variant or own)
    is_network = hasattr(adapter, "multilevel")
    follows_training = getattr(adapter, "follows_training", is_network)
    values = dict(suite.training) if follows_training else {}
    changes = suite.options_for(name, builtin=plugin.is_builtin)
    values |= suite.options_for(own, builtin=plugin.is_builtin) | changes
    track, card = choose("track", str(adapter.track), TRACKS), _docstring(adapter, plugin)
    entry = Entry(
        name,
        plugin,
        {},
        track,
        stochastic=bool(adapter.stochastic) and track != "solver",
        obeys_time_limit=bool(adapter.obeys_time_limit),
        builtin=plugin.is_builtin
        and name in builtin_model_names()
        and (not variant or name not in builtin_files("baselines")),
        can_estimate=track == "solver" or adapter.estimate_seconds is not Baseline.estimate_seconds,
        card=card if name == own else variant_card(own, _within_samples(suite, changes), card),
        multilevel=bool(getattr(adapter, "multilevel", False)),
        uses_device=is_given_device(adapter, plugin),
    )
    try:
        adapter.check_available()
    except UsageError as error:
        entry = replace(entry, unavailable=str(error))
    where = f"options of '{name}' in suite '{suite.name}'"
    grid = {key: grid[key] for key in sorted(grid) if key in adapter.Options.model_fields}
    if track == "solver":  # It gets no samples, so no count of them may stand in its label.
        grid = {key: tried for key, tried in grid.items() if key not in SAMPLE_COUNTS}
    entry = replace(entry, varied=tuple(grid))
    entries = [_with_options(entry, adapter, values | one, where) for one in combinations(grid)]
    own_tables = suite.own_table.get("options", {})
    requested = {*grid, *own_tables.get(own.lower(), {}), *own_tables.get(name.lower(), {})}
    if follows_training:
        requested |= {*suite.own_table.get("training", {})}
    for described in entries:
        _require_samples(described, suite, requested)
    return entries


def _require_samples(entry: Entry, suite: Suite, requested: set[str]) -> None:
    """Refuse a count of samples among the `requested` options that the suite cannot meet.

    An adapter's default, or a count that a built-in suite sets, is only an upper limit.
    """
    for name, split in SAMPLE_COUNTS.items():
        count, offered = entry.options[name] or 0, getattr(suite.samples, split)
        if name in requested and entry.track != "solver" and count > offered:
            raise UsageError(
                f"'{entry.name}' is given {name} = {count:,}, but suite '{suite.name}' has only "
                f"{offered:,}. Lower {name}, or raise samples.{split} in a suite file."
            )
    limits = _built_in_limits(entry, suite) if entry.plugin.is_builtin else {}
    for name in sorted(requested & limits.keys() & entry.options.keys()):
        if entry.options[name] > limits[name]:
            raise UsageError(
                f"'{entry.name}' is given {name} = {entry.options[name]:,}, but its samples "
                f"in suite '{suite.name}' allow only {limits[name]:,}. Lower {name}."
            )


def _built_in_limits(entry: Entry, suite: Suite) -> dict[str, int]:
    """Return the highest values of the other options that a built-in's training samples limit."""
    counts = entry.train_counts(suite.samples.train, suite.cells)
    limits = {"snapshots": counts[0], "fine_samples": counts[-1]}
    # A POD basis has no more modes than samples. The modes of a Fourier network are waves.
    if "snapshots" in entry.options or default_name(entry.plugin.path) == "reduced-basis":
        basis_samples = min(counts[0], entry.options.get("snapshots", counts[0]))
        limits |= dict.fromkeys(("modes", "kappa_modes"), basis_samples)
    return limits


def _fixed_defaults(adapter: type[Baseline], plugin: Plugin) -> dict[str, Any]:
    """Those that a revision stands for. A user's own may come from anywhere, so they are hashed."""
    defaults: dict[str, Any] = {}
    for base in reversed(adapter.Options.__mro__):
        is_ours = plugin.is_builtin or base.__module__.startswith("bench_pde.")
        fields = getattr(base, "model_fields", {}) if is_ours else {}
        defaults |= {name: field.default for name, field in fields.items()}
    return defaults


def _with_options(entry: Entry, adapter: type[Baseline], values: object, where: str) -> Entry:
    options = validated(adapter.Options, values, where).model_dump(mode="json")
    defaults = _fixed_defaults(adapter, entry.plugin)
    changed = (
        name for name, value in options.items() if name not in defaults or value != defaults[name]
    )
    entry = replace(entry, options=options, changed_options=tuple(changed))
    if (entry.decay or entry.galerkin) and not entry.multilevel:
        raise UsageError(
            f"{where}: decay = true and galerkin targets choose a multilevel model's samples, but "
            "this model is not multilevel. If the option means something else to the model, "
            "rename the option."
        )
    return entry


def _describe_file(suite: Suite, plugin: Plugin, variant: str | None, grid: Grid) -> list[Entry]:
    return _describe(suite, plugin, load(plugin, Baseline), variant, grid)


def _describe_apart(
    suite: Suite, plugin: Plugin, variant: str | None, grid: Grid, data_dir: Path
) -> list[Entry]:
    """A user's file runs only in a process of its own, even to be asked for its name."""
    describe = partial(_describe_file, suite, plugin, variant, grid)
    if plugin.is_builtin:
        return describe()
    try:
        entries, with_files = call_apart(plugin, data_dir, describe)
    except Crashed as crash:
        raise UsageError(f"{plugin.path.name} cannot be imported: {crash}") from None
    return [replace(entry, plugin=with_files) for entry in entries]


@dataclass
class _Resolver:
    suite: Suite
    data_dir: Path
    grid: Grid = field(default_factory=dict)
    _described: dict[tuple[str, str | None], list[Entry]] = field(default_factory=dict)

    @cached_property
    def builtins(self) -> dict[str, Path]:
        return builtin_files("baselines")

    @cached_property
    def variants(self) -> dict[str, str]:
        tables = self.suite.options.items()
        return {name: str(table["model"]) for name, table in tables if "model" in table}

    def _of_file(self, path: str | Path, variant: str | None = None) -> list[Entry]:
        key = (str(Path(path).absolute()), variant)
        if key not in self._described:
            self._described[key] = _describe_apart(
                self.suite, Plugin.at(path), variant, self.grid, self.data_dir
            )
        return self._described[key]

    def _files_by_name(self, paths: Sequence[str]) -> dict[str, str]:
        return {self._of_file(path)[0].name: path for path in paths if is_python_file(path)}

    def described(self, model: Model) -> list[Entry]:
        if not isinstance(model, str):
            return _describe(self.suite, class_plugin(model), model, None, self.grid)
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
        if isinstance(model, str) and model.lower() == "all":
            every = chain(*map(self.described, [*self.builtins, *self.variants]))
            yield from (entry for entry in every if not entry.unavailable)
            return
        for entry in self.described(model):
            if entry.unavailable:
                raise UsageError(entry.unavailable)
            yield entry

    def refuse_stray_options(self, chosen: list[str]) -> None:
        """Options for a misspelt model would otherwise be dropped in silence."""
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
    return _Resolver(suite, data_directory()).described(model)[0]


def find_entries(
    suite: Suite, models: Sequence[Model], data_dir: Path | None = None, grid: Grid | None = None
) -> list[Entry]:
    """Resolve models, each once. "all" is every built-in and variant that can run here."""
    resolver = _Resolver(suite, data_directory(data_dir), grid or {})
    entries: dict[tuple[str, bool, str], Entry] = {}
    plugins: dict[tuple[str, bool], Plugin] = {}
    for entry in (entry for model in models for entry in resolver.entries(model)):
        key = (entry.name.casefold(), entry.builtin)
        entries.setdefault((*key, digest(entry.options)), entry)
        one, other = plugins.setdefault(key, entry.plugin), entry.plugin
        # The same code in two folders may read different files.
        is_apart = (
            not (one.is_builtin or other.is_builtin) and one.path.resolve() != other.path.resolve()
        )
        if one.code.digest != other.code.digest or is_apart:
            raise UsageError(f"two different models are called '{entry.name}'; rename one")
    resolver.refuse_stray_options([entry.name for entry in entries.values()])
    known = sorted({name for entry in entries.values() for name in entry.options})
    for name in (name for name in resolver.grid if name not in known):
        raise UsageError(f"no chosen model has this option: {unknown_name('option', name, known)}")
    return list(entries.values())
