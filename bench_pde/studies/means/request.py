"""Implements `estimate`: checks its arguments, shows its progress, and handles Ctrl-C."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from bench_pde.arguments import positive, whole
from bench_pde.data.cases import Case
from bench_pde.errors import UsageError, choose
from bench_pde.fem.equation import Quantity, told_dimension
from bench_pde.report import formats
from bench_pde.studies.means.estimator import Estimate, Estimator, Goal
from bench_pde.studies.means.sampler import SOBOL_DIMENSIONS, Sampler
from bench_pde.study_tools.approximations import as_linear, coarser_levels, level, surrogate
from bench_pde.study_tools.subject import subject
from bench_pde.study_tools.workers import Workers
from bench_pde.system.bars import Bar, open_bars

SAMPLING_METHODS = ("mc", "qmc", "mlmc")
# Work that will take longer than this is announced.
LONG_SECONDS = 10
# Below this tolerance, the solver's own tolerance would affect the result.
LEAST_TOLERANCE = 1e-9


def make_sampler(
    case: Case,
    quantity: str | Quantity,
    cells: int,
    method: str,
    model: Callable[..., Any] | None,
    seed: int,
) -> Sampler:
    """Return the sampler for a method, with the solver, the model if any, and the coarser grids."""
    if method == "qmc" and case.p > SOBOL_DIMENSIONS:
        raise UsageError(f"qmc takes at most {SOBOL_DIMENSIONS:,} parameters, not {case.p:,}")
    if callable(quantity):
        quantity = told_dimension(quantity, case.dimension)
    else:
        quantity = choose("quantity", str(quantity), case.quantities)
    approximations = [level(case, cells)]
    if model:
        function = quantity if callable(quantity) else case.quantities[quantity]
        approximations.append(surrogate(case, model, cells, as_linear(function, case.grid(cells))))
    if method == "mlmc":
        approximations += coarser_levels(case, cells)
    return Sampler(case, quantity, (*approximations, level(case, max(cells // 2, 1))), seed)


class _Progress:
    """A progress bar for an estimate, which also announces the time that long work will need."""

    def __init__(self, name: str, workers: Workers[Any, Any]) -> None:
        self._name, self._workers, self._bars, self._announced = name, workers, open_bars(), 0.0

    def __call__(self, seconds_left: Sequence[float], share: float) -> None:
        cores = self._workers.sharing(min(seconds_left, default=0))
        if (most := max(seconds_left, default=0) / cores) > max(LONG_SECONDS, 2 * self._announced):
            self._announced = most
            times = dict.fromkeys(
                formats.seconds(float(f"{seconds / cores:.2g}")) for seconds in seconds_left
            )
            self._bars.say(
                f"{self._name} needs about {' to '.join(times)} more on "
                f"{formats.counted(cores, 'core')}. Press Ctrl-C to stop with the estimate so far."
            )
        self._bars.show({self._name: Bar(share)})

    def close(self) -> None:
        self._bars.close()


def estimate(
    case: str | Path | Case,
    quantity: str | Quantity = "integral",
    *,
    cells: int | None = None,
    tolerance: float = 1e-3,
    absolute_tolerance: float | None = None,
    method: str | None = None,
    model: Callable[..., Any] | None = None,
    seed: int = 0,
    workers: int | None = None,
    problems: Iterable[str | Path] | str | Path = (),
) -> Estimate:
    """Estimate the mean of a quantity over the random parameters, and return an `Estimate`.

    After Ctrl-C, the function returns the estimate from the samples so far.

    Parameters
    ----------
    case
        The case, as a name such as "uniform-100", as a problem file that has one case, or as a
        `Case`.
    quantity
        The quantity whose mean is wanted, as the name of one of the case's quantities or as a
        function of u and kappa.
    cells
        The number of cells along each side of the grid on which the mean is defined. The default is
        the grid of `model`. Without a model, it is 320 on a square and 40 on a cube.
    tolerance
        The relative tolerance. Sampling stops when the standard error is at most this fraction of
        the mean's absolute value.
    absolute_tolerance
        The absolute tolerance. Sampling also stops when the standard error is at most this number,
        which helps if the mean is close to zero.
    method
        The sampling method, which is "mc" for Monte Carlo, "qmc" for quasi-Monte Carlo, or "mlmc"
        for multilevel Monte Carlo. The default is "mlmc", or "mc" if a model is given.
    model
        A surrogate that saves solves. It is a model from `load_model`, or a function that returns u
        for a batch. The function gets y, kappa and each other varying field as keyword arguments.
        The surrogate serves as a control variate, so its errors cost time but never bias the
        result.
    seed
        The seed of the random samples.
    workers
        The number of CPU cores to use on this machine. By default, all cores are used.
    problems
        The paths of your own problem files, whose cases may then be given by name.
    """
    case, cells = subject(case, problems, model, cells)
    method = choose("method", str(method or ("mc" if model else "mlmc")), SAMPLING_METHODS)
    absolute = (
        0 if absolute_tolerance is None else positive(absolute_tolerance, "absolute_tolerance")
    )
    if (goal := Goal(positive(tolerance, "tolerance"), absolute)).relative < LEAST_TOLERANCE:
        raise UsageError(f"tolerance must be at least {LEAST_TOLERANCE:g}, not {tolerance:g}")
    sampler = make_sampler(case, quantity, cells, method, model, whole(seed, "seed", 0))
    with (
        Workers(sampler, workers) as pool,
        closing(_Progress(f"{case.name} by {method}", pool)) as bar,
    ):
        estimator = Estimator(sampler, pool, is_quasi=method == "qmc", report=bar)
        try:
            estimator.reach(goal)
            grid_error = estimator.grid_error()
            return replace(estimator.result(), grid_error=grid_error)
        except KeyboardInterrupt:
            if not (estimator.pilot.has_error and estimator.result().standard_error < math.inf):
                raise
            warnings.warn("interrupted before the tolerance was reached", stacklevel=2)
            return estimator.result(is_interrupted=True)
