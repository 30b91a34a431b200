"""Testing whether stored solutions belong to today's problem, whatever may have changed it."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bench_pde.data.build import shard_fingerprint, solve_sample
from bench_pde.data.fingerprints import agree
from bench_pde.data.store import OWN_SOLVER, DamagedShard, Shard
from bench_pde.errors import ConvergenceError

# Two solvers' reference terms agree to this share, and to the square of it of the solution's size.
TERMS_TOLERANCE = 1e-5
# A problem's own solver repeats its solutions less exactly than ours.
OWN_TERMS_TOLERANCE = 1e-3


def _first_sample_is_solved(shard: Shard) -> bool:
    """Return whether the equation accepts a shard's first solution.

    A damaged shard passes, since it will be solved again with today's problem.
    """
    recipe, case = shard.recipe, shard.recipe.case
    with suppress(DamagedShard):
        (u,) = shard.read("u", [0])
        y = case.sample(recipe.split, shard.start)
        return case.require_pde().is_solution(u, y, recipe.cells)
    return True


def _reference_is_repeated(shard: Shard) -> bool:
    """Return whether solving a shard's first sample again gives its stored reference terms."""
    is_own = shard.recipe.solver == OWN_SOLVER
    try:
        stored = np.array([shard.read(name, [0])[0] for name in ("gap", "size")])
        terms = solve_sample(replace(shard.recipe, solver="multigrid"), shard.start)
    except DamagedShard:  # It is solved again, with today's fields.
        return True
    except ConvergenceError:  # Nothing shows that the stored terms belong to today's fields.
        return False
    tolerance = OWN_TERMS_TOLERANCE if is_own else TERMS_TOLERANCE
    allowed = tolerance * (stored + TERMS_TOLERANCE * terms["size"])
    return bool((np.abs(stored - [terms["gap"], terms["size"]]) <= allowed).all())


def _fingerprint_agrees(shard: Shard) -> bool:
    """Return whether a shard's stored fingerprint is today's.

    A shard that has lost its fingerprint gets a new one if its first sample can be repeated.
    """
    today = shard_fingerprint(shard)
    with suppress(OSError, ValueError, TypeError):  # The fingerprint is missing or damaged.
        return agree(json.loads(shard.fingerprint_path.read_bytes()), today)
    has_reference = shard.recipe.reference_cells
    if not (_reference_is_repeated if has_reference else _first_sample_is_solved)(shard):
        return False
    with suppress(OSError):  # The data directory may be read-only.
        shard.fingerprint_path.write_text(json.dumps(today))
    return True


def solutions_pair(shard: Shard) -> bool:
    """Return whether a shard's solutions belong to today's problem, by a test that costs little.

    Our own equation has a residual for that. For a problem's own solver, the fingerprint stands in.
    """
    if shard.recipe.solver == OWN_SOLVER:
        return _fingerprint_agrees(shard)
    return _first_sample_is_solved(shard)


def _own_solver_repeats(shards: list[Shard]) -> bool:
    """Return whether a problem's own solver still gives one stored sample, on its stored grid.

    This finds a change that the fingerprint's small grid does not show. The far slower reference is
    solved again only if the solver reads data files, since it may read another for each grid.
    """
    if not _first_sample_is_solved(min(shards, key=lambda shard: bool(shard.recipe.level_cells))):
        return False
    plugin = shards[0].recipe.case.formulas.plugin
    reads_data = any(not name.endswith(".py") for name in plugin.sources())
    with_reference = [shard for shard in shards if shard.recipe.reference_cells]
    return not (reads_data and with_reference) or _reference_is_repeated(with_reference[0])


def generation_pairs(stored: Iterable[Shard], reference_cells: int | None) -> bool:
    """Return whether all stored shards of a generation belong to today's problem.

    Of the reference solutions, only those on the grid of `reference_cells` are tested.
    """
    shards = list(stored)
    for shard in shards:
        # Up to release 0.9, a method named `solve` was a helper, and our solver made the data.
        if (shard.recipe.solver == OWN_SOLVER) != shard.recipe.case.has_own_solver:
            return False
        if not solutions_pair(shard):
            return False
        has_our_reference = reference_cells and shard.recipe.reference_cells == reference_cells
        if has_our_reference and not _fingerprint_agrees(shard):
            return False
    if not (shards and shards[0].recipe.solver == OWN_SOLVER):
        return True
    in_use = [shard for shard in shards if shard.recipe.reference_cells in (None, reference_cells)]
    return _own_solver_repeats(in_use) if in_use else True
