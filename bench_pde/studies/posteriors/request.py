"""Implements `infer`: checks its arguments, shows its progress, and checks its result."""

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
from bench_pde.studies.posteriors.chains import MOST_R_HAT, Chains
from bench_pde.studies.posteriors.evaluator import Evaluator, OutOfWork
from bench_pde.studies.posteriors.likelihood import Likelihood
from bench_pde.studies.posteriors.measurements import Measurements
from bench_pde.studies.posteriors.moves import CorrectedMoves, PoorModel, SolverMoves
from bench_pde.studies.posteriors.posterior import Posterior
from bench_pde.study_tools.approximations import level, surrogate
from bench_pde.study_tools.subject import chosen_case, require_square, subject
from bench_pde.study_tools.workers import Workers
from bench_pde.system.bars import Bar, open_bars

# With fewer parameters than this, the chains do just as well without the gradient.
GRADIENT_FROM = 20
# A misfit is refused if the noise alone would cause it with less than this probability.
BY_CHANCE = 1e-4


def _sample(chains: Chains, effective: int, limit: float, say: Callable[[str], None]) -> Posterior:
    """Run the chains to the effective sample size `effective`, and return their posterior.

    Raises ConvergenceError after `limit` solves. After Ctrl-C, it returns the draws so far if the
    chains agree.
    """
    try:
        return Posterior._of(chains, chains.reach(effective), is_interrupted=False)
    except OutOfWork:
        raise ConvergenceError(
            f"the chains have not converged within the limit of {limit:,.0f} solves "
            f"({chains.status()}), so there is no posterior. Raise that limit, or check that the "
            "measurements and their noise suit the case."
        ) from None
    except KeyboardInterrupt:
        draws = chains.draws()
        if not draws.r_hat < MOST_R_HAT:
            say(f"The chains do not agree yet ({chains.status()}), so there is no posterior.")
            raise
        warnings.warn(f"interrupted at {draws}", stacklevel=3)
        return Posterior._of(chains, draws, is_interrupted=True)


def _require_fit(posterior: Posterior) -> None:
    """Raise UsageError if the draws miss the measurements by more than the noise explains.

    This is tested for all measurements together, and for the worst single measurement.
    """
    count, worst = len(posterior.points), np.abs(posterior.residuals).argmax()
    chance_of_all = chdtrc(count, count * posterior.misfit**2)
    chance_of_worst = count * chdtrc(1, posterior.residuals[worst] ** 2)
    if min(chance_of_all, chance_of_worst) >= BY_CHANCE:
        return
    x1, x2 = posterior.points[worst]
    grid = ""
    if posterior.grid_error_over_noise is not None:
        grid = f" The grid's own error is {posterior.grid_error_over_noise:.2g} times the noise."
    raise UsageError(
        f"no field of {posterior.case.name} fits these measurements, so there is no posterior. The "
        f"draws miss them by {posterior.misfit:.1f} times the noise, and miss the measurement at "
        f"({x1:g}, {x2:g}) by {abs(posterior.residuals[worst]):.0f} times.{grid} Check the values, "
        "their noise and the case. To see the draws anyway, pass --allow-misfit, or "
        "allow_misfit=True in Python."
    )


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
    allow_misfit: bool = False,
    seed: int = 0,
    workers: int | None = None,
    problems: Iterable[str | Path] | str | Path = (),
) -> Posterior:
    """Draw the parameters y that could have made some noisy values of u.

    Returns a `Posterior`. After Ctrl-C it holds the draws so far, if the Markov chains have
    converged by then. Otherwise KeyboardInterrupt is raised.

    Parameters
    ----------
    case
        The case, as a name such as "uniform-100", as a problem file that has one case, or as a
        `Case`. The distribution of its parameters y is the prior.
    points
        The points at which u was measured, as pairs (x1, x2) in the unit square. They may lie
        between nodes.
    values
        The value of u that was measured at each point.
    noise
        The standard deviation of a measurement's error: one size, or one for each point.
    cells
        The number of cells along each side of the grid on which u is solved. The default is the
        grid of `model`, or 320 without a model.
    model
        A surrogate that saves solves. It is a model from `load_model`, or a function that returns u
        for a batch. The function gets y, kappa and each other varying field as keyword arguments.
        The solver corrects the surrogate, so its errors cost time but never bias the result. If it
        is too poor, gives NaN or raises an exception, the solver is used alone.
    effective_samples
        Sampling goes on until the chains agree, and the draws of every parameter are worth this
        number of independent draws.
    max_solves
        The limit on the work, in solves. Past it, ConvergenceError is raised.
    allow_misfit
        Whether to return the draws even if no field of the case fits the measurements within their
        noise. By default that raises UsageError.
    seed
        The seed of the random draws.
    workers
        The number of CPU cores to use on this machine. By default, all cores are used.
    problems
        The paths of your own problem files, whose cases may then be given by name.
    """
    case = require_square(chosen_case(case, problems, model), "infer")
    measurements = Measurements.checked(points, values, noise)
    case, cells = subject(case, problems, model, cells)
    effective = whole(effective_samples, "effective_samples", 1, MAX_DRAWN_NUMBERS // case.p)
    if (limit := positive(max_solves, "max_solves")) < effective:
        raise UsageError(f"max_solves must be at least effective_samples, not {limit:g}")
    models = [surrogate(case, model, cells, measurements.points)] if model else []
    likelihood = Likelihood(case, measurements, (level(case, cells), *models))
    random = np.random.default_rng(whole(seed, "seed", 0))
    with Workers(likelihood, workers) as pool, closing(open_bars(log_seconds=10)) as bars:

        def report(share: float, remark: str) -> None:
            bars.show({case.name: Bar(share, remark)})

        evaluator, posterior = Evaluator(likelihood, pool, limit), None
        if model:
            try:
                chains = Chains(CorrectedMoves(evaluator, random), report)
                posterior = _sample(chains, effective, limit, bars.say)
            except PoorModel as cause:
                bars.say(f"The model is of no use here: {cause}. The solver starts again alone.")
        if posterior is None:
            with_gradient = case.p >= GRADIENT_FROM and likelihood.slopes is not None
            chains = Chains(SolverMoves(evaluator, random, with_gradient=with_gradient), report)
            posterior = _sample(chains, effective, limit, bars.say)
    if not allow_misfit:
        _require_fit(posterior)
    if (ratio := posterior.grid_error_over_noise or 0) > 1:
        warnings.warn(
            f"the error of the grid of {cells} cells is {ratio:.2g} times the noise at the "
            "measured points. The posterior does not include that error, so use more cells.",
            stacklevel=2,
        )
    return posterior
