"""Whether stored solutions belong to today's inputs, whatever may have changed them."""

import json
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bench_pde.data.build import reference_fingerprint, solve_sample
from bench_pde.data.fingerprints import agree
from bench_pde.data.store import DamagedShard, Shard
from bench_pde.errors import ConvergenceError

# Two solvers' reference terms agree to this share, and to the square of it of the solution's size.
TERMS_TOLERANCE = 1e-5


def solutions_pair(shard: Shard) -> bool:
    """By the first sample's residual. A damaged shard is solved again, so it always will."""
    recipe, case = shard.recipe, shard.recipe.case
    with suppress(DamagedShard):
        (u,) = shard.read("u", [0])
        y = case.sample(recipe.split, shard.start)
        return case.require_pde().is_solution(u, y, recipe.cells)
    return True


def reference_pairs(shard: Shard) -> bool:
    """The reference solution is not stored, so it has no residual, and a fingerprint stands in.

    A shard that has none gets it once its first sample has been solved again, to the same terms.
    """
    today = reference_fingerprint(shard)
    with suppress(OSError, ValueError, TypeError):  # The fingerprint is missing or damaged.
        return agree(json.loads(shard.fingerprint_path.read_bytes()), today)
    try:
        stored = np.array([shard.read(name, [0])[0] for name in ("gap", "size")])
        terms = solve_sample(replace(shard.recipe, solver="multigrid"), shard.start)
    except DamagedShard:  # It is solved again, with today's fields.
        return True
    except ConvergenceError:  # Nothing shows that the stored terms belong to today's fields.
        return False
    allowed = TERMS_TOLERANCE * (stored + TERMS_TOLERANCE * terms["size"])
    if (np.abs(stored - [terms["gap"], terms["size"]]) > allowed).any():
        return False
    with suppress(OSError):  # The data directory may be read-only.
        shard.fingerprint_path.write_text(json.dumps(today))
    return True
