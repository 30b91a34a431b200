"""Judging the scale of a case's solutions, from a few samples on a small grid."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from bench_pde.data.precision import fits_float32, float32_spoils
from bench_pde.fem.grid import Field, levels_from

if TYPE_CHECKING:
    from bench_pde.data.cases import Case

# The scale of u is judged by this many samples, on the finest level of at most this many cells.
TRIAL_SAMPLES, TRIAL_CELLS = 4, 40


def _trial_parameters(case: "Case") -> Field:
    return np.array([case.sample("train", index) for index in range(TRIAL_SAMPLES)])


def _trial_solutions(case: "Case", cells: int) -> Field:
    """Return the solutions of the first few training samples, on a small level of the grid."""
    if solver := case.own_solver:
        samples = range(TRIAL_SAMPLES)
        return np.array([solver.trial_solution(k, solver.small_cells) for k in samples])
    pde, level = case.require_pde(), levels_from(cells, TRIAL_CELLS)[0]
    return np.array([pde.solve(y, cells, level_cells=level) for y in _trial_parameters(case)])


def is_spoilt_by_float32(case: "Case", cells: int) -> bool:
    """Return whether rounding to float32 would spoil the solutions of a case."""
    if case.origin:
        return bool(case.origin.manifest) and not fits_float32(*case.origin.range_of("u"))
    return float32_spoils(_trial_solutions(case, cells))


@lru_cache(maxsize=16)
def below_all_solutions(case: "Case", cells: int) -> float:
    """Return the lowest value of u and of the obstacle in a few samples, less u's range."""
    if case.origin:
        low, high = case.origin.range_of("u")
        return min(low, case.origin.range_of("obstacle")[0]) - (high - low)
    u = _trial_solutions(case, cells)
    if "obstacle" in case.varying:
        psi = case.batch_of("obstacle", _trial_parameters(case), cells)
    else:
        psi = np.asarray(case.shared(cells)["obstacle"])
    return float(psi.min(where=psi > -np.inf, initial=u.min()) - np.ptp(u))
