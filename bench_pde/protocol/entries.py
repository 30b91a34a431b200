"""Entries: a model's name resolved to an adapter file and its options in one suite."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench_pde.adapters.baseline import TRACKS, Baseline, Task
from bench_pde.errors import UsageError, choose, unknown_name
from bench_pde.fem.grid import level_cells
from bench_pde.files import check_name
from bench_pde.parsing import validated
from bench_pde.plugins import Plugin, builtin_files, default_name
from bench_pde.protocol.suites import Suite, builtin_model_names, is_python_file


@dataclass(frozen=True)
class Entry:
    name: str
    plugin: Plugin
    options: dict[str, Any]
    track: str
    stochastic: bool
    obeys_time_limit: bool

    def create(self, task: Task) -> Baseline:
        return self.plugin.load(Baseline).create(task, **self.options)

    def train_counts(self, offered: int, cells: int) -> list[int]:
        """The training samples that the model uses on each level, coarsest first."""
        levels = range(len(level_cells(cells)))
        count = (
            0 if self.track == "solver" else min(offered, self.options["train_samples"] or offered)
        )
        if not self.options.get("decay"):
            return [count for _ in levels]
        return [max(count >> level, 1) for level in levels]

    def validation_count(self, offered: int) -> int:
        wanted = 0 if self.track == "solver" else self.options["validation_samples"]
        return offered if wanted is None else int(min(offered, wanted))

    @property
    def galerkin(self) -> bool:
        return self.options.get("targets") == "galerkin"


def _adapter_name(plugin: Plugin) -> str:
    return check_name(str(plugin.load(Baseline).name) or default_name(plugin.path))


def _variants(suite: Suite) -> dict[str, str]:
    return {name: str(table["model"]) for name, table in suite.options.items() if "model" in table}


def _make_entry(suite: Suite, name: str, plugin: Plugin, tables: list[str]) -> Entry:
    adapter = plugin.load(Baseline)
    if not (isinstance(adapter.Options, type) and issubclass(adapter.Options, Baseline.Options)):
        raise UsageError(f"{plugin.path.name}: Options must subclass its base class's Options")
    is_network = hasattr(adapter, "multilevel")
    values = dict(suite.training) if is_network else {}
    for table in tables:
        values |= {k: v for k, v in suite.options.get(table, {}).items() if k != "model"}
    where = f"options of '{name}' in suite '{suite.name}'"
    options = validated(adapter.Options, values, where).model_dump(mode="json")
    track = choose("track", str(adapter.track), TRACKS)
    stochastic = adapter.stochastic and track != "solver"
    entry = Entry(name, plugin, options, track, stochastic, adapter.obeys_time_limit)
    if (options.get("decay") or entry.galerkin) and not getattr(adapter, "multilevel", False):
        raise UsageError(f"{where}: decay and galerkin targets need a multilevel model")
    return entry


def find_entry(suite: Suite, name: str) -> Entry:
    """Resolve a built-in's name, a variant that the suite defines, or a user's file."""
    builtins, variants = builtin_files("baselines"), _variants(suite)
    variant = None
    if not is_python_file(name):
        files = {_adapter_name(Plugin.at(f)): f for f in suite.models if is_python_file(f)}
        name = choose("model", name, dict.fromkeys([*builtins, *variants, *files]))
        variant = name if name in variants else None
        name = variants.get(name) or files.get(name, name)
    path = Path(name) if is_python_file(name) else builtins[choose("model", name, builtins)]
    plugin = Plugin.at(path)
    base = _adapter_name(plugin)
    if variant:
        return _make_entry(suite, check_name(variant), plugin, [base.lower(), variant])
    if base.lower() in builtin_model_names():
        builtin = builtins.get(base.lower())
        if not builtin or Plugin.at(builtin).digest != plugin.digest:
            raise UsageError(
                f"{path}: '{base}' is the name of a built-in model. Rename the file, or give the "
                'class a line name = "..."'
            )
    return _make_entry(suite, base, plugin, [base.lower()])


def find_entries(suite: Suite, names: list[str]) -> list[Entry]:
    """Resolve names, each once. "all" is every built-in and variant that can run here."""
    entries: dict[str, Entry] = {}
    for name in names:
        everything = name.lower() == "all"
        for one in [*builtin_files("baselines"), *_variants(suite)] if everything else [name]:
            entry = find_entry(suite, one)
            try:
                entry.plugin.load(Baseline).check_available()
            except UsageError:
                if everything:
                    continue
                raise
            if (
                entries.setdefault(entry.name.casefold(), entry).plugin.digest
                != entry.plugin.digest
            ):
                raise UsageError(f"two different models are called '{entry.name}'; rename one")
    _refuse_stray_options(suite, [entry.name for entry in entries.values()])
    return list(entries.values())


def _refuse_stray_options(suite: Suite, chosen: list[str]) -> None:
    """Options for a misspelt model would otherwise be dropped in silence."""
    files = [name for name in (*suite.models, *_variants(suite).values()) if is_python_file(name)]
    named = [*builtin_files("baselines"), *_variants(suite), *chosen]
    known = dict.fromkeys(
        n.lower() for n in (*named, *(_adapter_name(Plugin.at(f)) for f in files))
    )
    for name in suite.options:
        if name not in known:
            raise UsageError(
                f"suite '{suite.name}', [options.{name}]: {unknown_name('model', name, known)} "
                'To define a model there, add model = "NAME" or model = "FILE.py".'
            )
