"""Preparing a user's problem for use: finding the files that it reads, and checking it once."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from bench_pde.data.cases import Case
from bench_pde.data.problem_checks import require_sound
from bench_pde.errors import Crashed
from bench_pde.system.files import data_directory
from bench_pde.system.plugins.loading import with_files_read
from bench_pde.system.plugins.plugin import Plugin

PROBE_CELLS = 20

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


def with_its_files(case: Case) -> Case:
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


def checked(case: Case) -> Case:
    """Return a user's case with its full hash, or raise UsageError if it breaks its contract.

    The checks run once in a process, and again when one of the problem's files has changed.
    """
    known = _with_files.get(key := (case.formulas.plugin, case.p))
    if not known or known.changed_files(data_directory()):
        known = with_its_files(case).formulas.plugin
        require_sound(replace(case, plugin=known))
        _with_files[key] = known
    return replace(case, plugin=known)
