"""Finding a case by its name or its file. A user's problem is checked before it is handed out."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from bench_pde.arguments import whole
from bench_pde.data.cases import Case
from bench_pde.data.fingerprints import Generation, fingerprint_length
from bench_pde.data.manifest import Origin
from bench_pde.data.problems import Problem
from bench_pde.errors import UsageError, unknown_name
from bench_pde.limits import MAX_PARAMETERS
from bench_pde.system.files import check_name, is_python_file
from bench_pde.system.plugins.built_in import builtin_files, default_name
from bench_pde.system.plugins.loading import describe_failure, load
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.upgrade.built_ins import PROBLEMS as UNLISTED_PROBLEMS


def problem_name(plugin: Plugin) -> str:
    """Load a problem, and return its name in lower case."""
    return check_name(load(plugin, Problem).name or default_name(plugin.path)).lower()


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
    if plugin.is_builtin or not is_checked:
        return case
    from bench_pde.data.own_problems import checked

    return checked(case)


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
    if case.is_builtin:
        return case
    from bench_pde.data.own_problems import with_its_files

    return with_its_files(case)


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
