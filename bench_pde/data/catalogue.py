"""Finding a case by its name or its file. A user's problem is checked before it is handed out."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bench_pde.arguments import whole
from bench_pde.data.cases import Case
from bench_pde.data.fingerprints import Generation, fingerprint_length
from bench_pde.data.manifest import Origin
from bench_pde.data.problems import Problem
from bench_pde.errors import Crashed, UsageError, unknown_name
from bench_pde.limits import MAX_PARAMETERS
from bench_pde.system.files import check_name, data_directory, is_python_file
from bench_pde.system.plugins.built_in import builtin_files, default_name
from bench_pde.system.plugins.loading import describe_failure, load, with_files_read
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.upgrade.built_ins import PROBLEMS as UNLISTED_PROBLEMS

PROBE_CELLS = 20


def problem_name(plugin: Plugin) -> str:
    """Load a problem, and return its name in lower case."""
    return check_name(load(plugin, Problem).name or default_name(plugin.path)).lower()


_with_files: dict[tuple[Plugin, int], Plugin] = {}


def _plugin_with_files(case: Case, data_dir: Path) -> Plugin:
    """Load a problem anew and try it on a small grid, and return it with the files that it read."""

    def use() -> None:
        fresh = replace(case)
        if solver := fresh.own_solver:
            cells = solver.small_cells
            solver.has_grid(2 * cells)
        else:
            cells = PROBE_CELLS
        for name in fresh.varying:
            fresh.formulas.unchecked_field(name, fresh.sample("train", 0), cells)
        fresh.formulas.equation.posed(cells)

    return with_files_read(case.formulas.plugin, use, data_dir)


def _with_its_files(case: Case) -> Case:
    """Return a user's case with a hash that covers the files which its problem reads."""
    watch = partial(_plugin_with_files, case, data_directory())
    if not case.has_own_solver:
        return replace(case, plugin=watch())
    from bench_pde.data.solver_processes import call_helper, close_idle_helpers

    try:
        # A helper that has solved before would not read the files that it has cached.
        close_idle_helpers()
        plugin = call_helper(watch)
    except Crashed:  # The checks of the solver meet the same crash, and name its sample.
        return case
    finally:
        close_idle_helpers()
    return replace(case, plugin=plugin)


def _checked(case: Case) -> Case:
    """Return a user's case with its full hash, or raise UsageError if it breaks its contract.

    The checks run once in a process, and again when one of the problem's files has changed.
    """
    from bench_pde.data.problem_checks import require_sound

    known = _with_files.get(key := (case.formulas.plugin, case.p))
    if not known or known.changed_files(data_directory()):
        known = _with_its_files(case).formulas.plugin
        require_sound(replace(case, plugin=known))
        _with_files[key] = known
    return replace(case, plugin=known)


def require_sound_on(case: Case, cells: int) -> None:
    """Check a user's problem on a suite's grid, if it supports none of the small grids."""
    if not (case.is_builtin or case.is_imported):
        from bench_pde.data.problem_checks import require_sound_on_own_grid

        require_sound_on_own_grid(case, cells)


def make_case(plugin: Plugin, p: int, *, is_checked: bool = True) -> Case:
    """Return the case of a problem with p parameters. With `is_checked`, test a user's problem."""
    case = Case(problem_name(plugin), p, plugin)
    if not 1 <= p <= MAX_PARAMETERS:
        raise UsageError(f"{case.name}: p must be from 1 to the limit of {MAX_PARAMETERS:,}")
    try:
        case.definition.check(p)
    except Exception as error:
        reason = error if type(error) is ValueError else describe_failure(error, plugin.path)
        raise UsageError(f"{case.name} is no valid case: {reason}") from None
    return _checked(case) if is_checked and not plugin.is_builtin else case


def standard_cases(plugin: Plugin, *, is_checked: bool = True) -> list[Case]:
    """Return a case for each number of parameters in a problem's `standard_p`."""
    counts = load(plugin, Problem).standard_p
    if isinstance(counts, str) or np.ndim(counts) != 1:
        raise UsageError(f"{plugin.path.name}: standard_p must be a tuple such as (16, 64)")
    lengths = (whole(p, f"{plugin.path.name}: standard_p", 0) for p in counts)
    return [make_case(plugin, p, is_checked=is_checked) for p in lengths]


def get_case(name: str, problems: Iterable[str | Path] = ()) -> Case:
    """Return the `Case` that has the given name.

    Parameters
    ----------
    name
        The name of a problem followed by the number of parameters, such as "uniform-100".
    problems
        The paths of your own problem files. If one of them has the name of a built-in problem, your
        problem is used.
    """
    return make_case(*_problem_and_p(name, problems))


def _problem_and_p(name: str, problems: Iterable[str | Path]) -> tuple[Plugin, int]:
    """Return the problem and the number of parameters that a case's name means.

    `problems` are the user's files, which take precedence over the built-in problems.
    """
    own: dict[str, Plugin] = {}
    for plugin in map(Plugin.at, problems):
        if own.setdefault(problem := problem_name(plugin), plugin).digest != plugin.digest:
            raise UsageError(f"{plugin.path}: the problem name '{problem}' is taken; rename it")
    listed = builtin_files("datasets") | {name: plugin.path for name, plugin in own.items()}
    files = builtin_files(UNLISTED_PROBLEMS) | listed
    match = re.fullmatch(r"(.+)-([0-9]{1,12})", name.strip().lower())
    if not match or match[1] not in files:
        every = (standard_cases(Plugin.at(path), is_checked=False) for path in listed.values())
        valid = [case.name for cases in every for case in cases]
        raise UsageError(
            f"{unknown_name('case', name, valid)} Any p that fits a problem works too. For your "
            "own problem, give its file with --problem, or as problems=[...]."
        )
    return Plugin.at(files[match[1]]), int(match[2])


def recorded_case(name: str, problems: Iterable[str | Path] = ()) -> Case:
    """Return the case that a record names, without applying today's checks to its problem."""
    case = make_case(*_problem_and_p(name, problems), is_checked=False)
    return case if case.is_builtin else _with_its_files(case)


def with_recorded_inputs(case: Case, generation: Generation, dimension: int) -> Case:
    """Return the case with the meaning that its methods had for a record of this generation.

    A fingerprint covers kappa, each other input, and the solution of a problem's own solver. If the
    record's fingerprint is too short for that, then its release took some methods for helpers.
    Early releases also ignored a member `dimension`, so the record's own dimension decides.
    """
    if dimension == 2 and not np.array_equal(case.definition.dimension, 2):
        case = replace(case, _helpers=frozenset({"dimension"}))
    if case.is_builtin or len(generation.kappa) >= fingerprint_length(case):
        return case
    case = replace(case, _helpers=case._helpers | {"solve"})
    if len(generation.kappa) >= fingerprint_length(case):
        return case
    from bench_pde.upgrade.code import helpers_of

    return replace(case, _helpers=case._helpers | helpers_of(type(case.definition)))


def imported_case(name: str, content_hash: str, turn: int = 0) -> Case:
    """Return the case that stands for imported data. `Imported.open` adds its p and its fields."""
    return Case(name, 0, None, origin=Origin(content_hash, turn))


def one_case(name: str, problems: Iterable[str | Path] = ()) -> Case:
    """Return the case of this name, or the only standard case of this problem file."""
    if not is_python_file(name):
        return get_case(name, problems)
    if len(cases := standard_cases(Plugin.at(name))) != 1:
        raise UsageError(
            f"{name} has {len(cases)} cases; name one with --case, and give the file as --problem"
        )
    return cases[0]
