"""Measures how well a model suits a posterior: its efficiency, and the error of its Jacobian."""

import math

import numpy as np
from scipy.special import logsumexp

from bench_pde.data.cases import Case
from bench_pde.data.jumps import jumps
from bench_pde.fem.grid import Field
from bench_pde.fem.points import Points
from bench_pde.study_tools.approximations import Approximation

# A smaller step would show the rounding errors of a float32 network.
JACOBIAN_SAMPLES, STEP = 8, 1e-2


def efficiency(exact: Field, modelled: Field) -> float:
    """Return the share of a model's posterior draws that would survive importance weighting.

    The arguments are the solver's and the model's residuals at draws from the true posterior, each
    of shape (draws, points).
    """
    gaps = (np.square(exact).sum(1) - np.square(modelled).sum(1)) / 2
    if not np.isfinite(gaps).all():
        return 0.0
    return math.exp(2 * math.log(len(gaps)) - logsumexp(gaps) - logsumexp(-gaps))


def jacobian_error(
    case: Case, solver: Approximation, model: Approximation, points: Points
) -> float | None:
    """Return the relative error of the model's derivative of u at the points with respect to y.

    It is measured by finite differences on the first test samples. The result is None if a field
    jumps with y.
    """
    if any(jumps(case, name, solver.cells) for name in case.varying):
        return None
    bound, squares = math.inf if case.distribution == "normal" else 1 - STEP, np.zeros(2)
    for index, k in np.ndindex(JACOBIAN_SAMPLES, case.p):
        step = STEP * np.outer([1, -1], np.arange(case.p) == k)
        y = case.sample("test", index).clip(-bound, bound) + step
        true, modelled = (
            np.subtract(*approximation.outputs(case, points, y))
            for approximation in (solver, model)
        )
        squares += np.square([modelled - true, true]).sum(1)
    return math.sqrt(squares[0] / squares[1]) if squares[1] > 0 and squares[0] < math.inf else None
