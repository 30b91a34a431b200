"""`infer`: its arguments, its progress, and what a poor model or an interrupt leaves."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from bench_pde.arguments import positive, whole
from bench_pde.data.cases import Case
from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.limits import MAX_DRAWN_NUMBERS
from bench_pde.studies.approximations import level, surrogate
from bench_pde.studies.posteriors.chains import MOST_R_HAT, Chains, Draws, OutOfWork, PoorModel
from bench_pde.studies.posteriors.likelihood import Likelihood
from bench_pde.studies.posteriors.measurements import Measurements
from bench_pde.studies.posteriors.posterior import Posterior
from bench_pde.studies.subject import subject
from bench_pde.studies.workers import Workers
from bench_pde.system.bars import Bar, open_bars

# With fewer parameters, chains do as well without the gradient.
GRADIENT_FROM = 20
# A misfit that noise gives so rarely is named.
BY_CHANCE = 1e-4


def _draws(chains: Chains, effective: int, say: Callable[[str], None]) -> Draws:
    posed = chains.likelihood
    if len(posed.approximations) > 1:
        try:
            return chains.reach(effective, has_model=True, with_gradient=False)
        except PoorModel as cause:
            say(f"The model is of no use here: {cause}. The solver starts again without it.")
    with_gradient = posed.case.p >= GRADIENT_FROM and posed.slopes is not None
    return chains.reach(effective, has_model=False, with_gradient=with_gradient)


def infer(
    case: str | Path | Case,
    points: ArrayLike,
    values: ArrayLike,
    noise: ArrayLike,
    *,
    cells: int | None = None,
    model: Callable[..., Any] | None = None,
    effective_samples: int = 1000,
    max_solves: float = 1e7,
    seed: int = 0,
    workers: int | None = None,
    problems: Iterable[str | Path] | str | Path = (),
) -> Posterior:
    """Draw the parameters y that could have made some noisy values of u.

    Returns a `Posterior`. After Ctrl-C that has the draws so far, if its random walks (the chains)
    have converged. If not, KeyboardInterrupt is raised.

    Parameters
    ----------
    case
        A name, a problem file with one case, or a `Case`. The distribution of its y is the prior.
    points
        Where u was measured: pairs (x1, x2) in the unit square. They may lie between nodes.
    values
        What was measured at each.
    noise
        The standard deviation of a measurement's error: one size, or one for each point.
    cells
        The grid on which u is solved. Default: the model's, or else 320.
    model
        From `load_model`, or a function that takes batches y=, kappa= and any other field that
        varies, and returns u. Solves correct it, so its errors cost time and never bias the result.
    effective_samples
        It goes on until the draws of every parameter are worth so many independent ones, and the
        chains agree.
    max_solves
        After work of about so many solves, it raises ConvergenceError.
    seed
        Decides the draws.
    workers
        How many cores to use. Default: all.
    problems
        Files of your own problems.
    """
    given = Measurements.checked(points, values, noise)
    case, cells = subject(case, problems, model, cells)
    effective = whole(effective_samples, "effective_samples", 1, MAX_DRAWN_NUMBERS // case.p)
    if (limit := positive(max_solves, "max_solves")) < effective:
        raise UsageError(f"max_solves must be at least effective_samples, not {limit:g}")
    models = [surrogate(model, cells, given.points)] if model else []
    likelihood = Likelihood(case, given, (level(cells), *models))
    with Workers(likelihood, workers) as pool, closing(open_bars(log_seconds=10)) as bars:

        def report(share: float, remark: str) -> None:
            bars.show({case.name: Bar(share, remark)})

        chains = Chains(likelihood, pool, whole(seed, "seed", 0), limit, report)
        try:
            draws, is_interrupted = _draws(chains, effective, bars.say), False
        except OutOfWork:
            raise ConvergenceError(
                f"the chains have not converged within the limit of {limit:,.0f} solves "
                f"({chains.draws()}), so there is no posterior. If their misfit of "
                f"{chains.misfit:.1f} is near 1, raise that limit. Else check the measurements."
            ) from None
        except KeyboardInterrupt:
            if not (draws := chains.draws()).r_hat < MOST_R_HAT:
                bars.say(f"The chains do not agree yet ({draws}), so there is no posterior.")
                raise
            warnings.warn(f"interrupted at {draws}", stacklevel=2)
            is_interrupted = True
        found = Posterior._of(chains, draws, is_interrupted=is_interrupted)
    if chdtrc(count := len(found.points), count * found.misfit**2) < BY_CHANCE:
        x1, x2 = found.points[worst := np.abs(found.residuals).argmax()]
        warnings.warn(
            f"no field of {case.name} fits these measurements. The draws miss them by "
            f"{found.misfit:.1f} times the noise, and that at ({x1:g}, {x2:g}) by "
            f"{abs(found.residuals[worst]):.0f} times. Check them, their noise, and the grid.",
            stacklevel=2,
        )
    return found
