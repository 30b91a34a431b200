"""Making the entries of an adapter's class, with the options that a suite and a command set."""

import ast
import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bench_pde.data.suites import TRACKS, Suite, builtin_model_names
from bench_pde.errors import UsageError, choose
from bench_pde.models.baseline import Baseline
from bench_pde.models.declared_inputs import declared_dimensions
from bench_pde.models.device_use import is_given_device
from bench_pde.models.entry import Entry
from bench_pde.models.options import Grid, as_declared, combinations, variant_card
from bench_pde.system.files import check_name
from bench_pde.system.parsing import validated
from bench_pde.system.plugins.built_in import builtin_files, default_name
from bench_pde.system.plugins.members import unused_members
from bench_pde.system.plugins.plugin import Plugin

# The options that count samples, and the split whose samples each counts.
SAMPLE_COUNTS = {"train_samples": "train", "validation_samples": "validation"}


def _docstring(adapter: type[Baseline], plugin: Plugin) -> str:
    """Return the docstring of an adapter's class, or else that of its file."""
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


def _training_options(suite: Suite, adapter: type[Baseline]) -> dict[str, Any]:
    """Return the entries of the suite's table `[training]` that apply to an adapter."""
    options = {k: v for k, v in suite.training.items() if k in adapter.Options.model_fields}
    follows = adapter.follows_training
    if follows is None:
        # Every model has the counts of samples, so those do not show that it trains like a network.
        has_own = bool(options.keys() - Baseline.Options.model_fields.keys())
        follows = has_own or hasattr(adapter, "multilevel")
    return options if follows else {}


def _require_no_idle_dimension(adapter: type[Baseline]) -> None:
    """Raise UsageError if a model for squares has an unused `dimension = 3` or `dimensions = 3`."""
    for name in ("dimension", "dimensions"):
        is_three = isinstance(value := getattr(adapter, name, None), int) and value == 3
        is_for_squares = is_three and 3 not in declared_dimensions(adapter)
        if is_for_squares and name in unused_members(adapter, [name]):
            raise UsageError(
                f"{adapter.__name__}.{name} = 3 does not make the model run on cubes. Write "
                "dimensions = (3,) for cubes alone, or dimensions = (2, 3) for squares too. If the "
                "member means something else, rename it."
            )


def describe(
    suite: Suite, plugin: Plugin, adapter: type[Baseline], variant: str | None, grid: Grid
) -> list[Entry]:
    """Return an entry for each combination of those options in `grid` that the adapter has.

    `variant` is the name under which the suite defines this model, if it defines one.
    """
    if not (isinstance(adapter.Options, type) and issubclass(adapter.Options, Baseline.Options)):
        raise UsageError(f"{adapter.__name__}.Options must subclass its base class's Options")
    _require_no_idle_dimension(adapter)
    default = default_name(plugin.path) if plugin.is_file else adapter.__name__
    own_name = check_name(str(adapter.name) or default)
    name = check_name(variant or own_name)
    training = _training_options(suite, adapter)
    changes = suite.options_for(name, builtin=plugin.is_builtin)
    values = training | suite.options_for(own_name, builtin=plugin.is_builtin) | changes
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
        card=card
        if name == own_name
        else variant_card(own_name, _within_samples(suite, changes), card),
        multilevel=bool(getattr(adapter, "multilevel", False)),
        uses_device=is_given_device(adapter, plugin),
        dimensions=declared_dimensions(adapter),
    )
    try:
        adapter.check_available()
    except UsageError as error:
        entry = replace(entry, unavailable=str(error))
    where = f"options of '{name}' in suite '{suite.name}'"
    grid = {key: grid[key] for key in sorted(grid) if key in adapter.Options.model_fields}
    if track == "solver":  # It gets no samples, so no count of them may stand in its label.
        grid = {key: tried for key, tried in grid.items() if key not in SAMPLE_COUNTS}
    grid = as_declared(grid, adapter.Options)
    entry = replace(entry, varied=tuple(grid))
    entries = [
        _with_options(entry, adapter, values | combination, where)
        for combination in combinations(grid)
    ]
    own_tables = suite.own_table.get("options", {})
    requested = {*grid, *own_tables.get(own_name.lower(), {}), *own_tables.get(name.lower(), {})}
    requested |= training.keys() & suite.own_table.get("training", {})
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
    """Return the defaults of the options that bench_pde or a built-in adapter defines.

    These stay fixed for a revision. The default of a user's option may come from anywhere, so such
    an option always enters the hash of a job.
    """
    defaults: dict[str, Any] = {}
    for base in reversed(adapter.Options.__mro__):
        is_ours = plugin.is_builtin or base.__module__.startswith("bench_pde.")
        fields = getattr(base, "model_fields", {}) if is_ours else {}
        defaults |= {name: field.default for name, field in fields.items()}
    return defaults


def _with_options(entry: Entry, adapter: type[Baseline], values: object, where: str) -> Entry:
    """Return the entry with these option values, or raise a UsageError that starts with `where`."""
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
