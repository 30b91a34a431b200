"""`estimate`: its arguments, its progress, and what an interrupt leaves."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

from bench_pde.arguments import positive, whole
from bench_pde.data.cases import Case, get_case, standard_cases
from bench_pde.errors import UsageError, choose
from bench_pde.estimating.approximations import coarser_levels, level, surrogate
from bench_pde.estimating.blocks import SOBOL_DIMENSIONS, Task
from bench_pde.estimating.estimator import Estimate, Estimator, Goal
from bench_pde.estimating.workers import Workers
from bench_pde.fem.equation import Quantity
from bench_pde.limits import MAX_CELLS
from bench_pde.machine.allowance import core_count
from bench_pde.machine.bars import Bar, open_bars
from bench_pde.plugins.plugin import Plugin
from bench_pde.protocol.suites import is_python_file
from bench_pde.report import formats

METHODS = ("mc", "qmc", "mlmc")
CELLS = 320
# Work that takes longer is announced.
LONG_SECONDS = 10
# Below it, the solver's own tolerance would show.
LEAST_TOLERANCE = 1e-9


def make_task(
    case: Case,
    quantity: str | Quantity,
    cells: int,
    method: str,
    model: Callable[..., Any] | None,
    seed: int,
) -> Task:
    if case.is_imported:
        raise UsageError(f"{case.name} is imported data, of which no new sample can be drawn")
    if method == "qmc" and case.p > SOBOL_DIMENSIONS:
        raise UsageError(f"qmc takes at most {SOBOL_DIMENSIONS:,} parameters, not {case.p:,}")
    if not callable(quantity):
        known = case.equation.quantities
        quantity = known[choose("quantity", str(quantity), known)]
    approximations = [level(cells), *([surrogate(model, cells)] if model else ())]
    approximations += coarser_levels(cells) if method == "mlmc" else ()
    return Task(case, quantity, tuple(approximations), seed)


def _named_case(name: str, files: Iterable[str | Path], model: Any) -> Case:
    own: Case | None = getattr(model, "case", None)
    if own and own.name == name.strip().lower():
        return own
    if not is_python_file(name):
        return get_case(name, files)
    if len(cases := standard_cases(Plugin.at(name))) != 1:
        raise UsageError(f"{name} has {len(cases)} cases; name one, and give the file as --problem")
    return cases[0]


def _model_cells(model: Any, case: Case, cells: int | None) -> int:
    if model is not None and not callable(model):
        raise UsageError(
            f"model must come from load_model, or be a function of kappa and y, not {model!r:.80}"
        )
    own = getattr(model, "cells", None)
    if (trained := getattr(model, "case", case)).name != case.name:
        raise UsageError(f"the model was trained on {trained.name}, not on {case.name}")
    if own and cells not in (None, own):
        raise UsageError(f"the model was trained on {own} cells, not on {cells}; leave cells out")
    return whole(own or (CELLS if cells is None else cells), "cells", 2, MAX_CELLS)


class _Progress:
    def __init__(self, name: str, workers: Workers) -> None:
        self._name, self._workers, self._bars, self._announced = name, workers, open_bars(), 0.0

    def __call__(self, seconds: float | None, share: float) -> None:
        if seconds:
            cores = self._workers.sharing(seconds)
            if seconds / cores > max(LONG_SECONDS, 2 * self._announced):
                self._announced = seconds / cores
                self._bars.say(
                    f"{self._name} needs about {formats.seconds(float(f'{seconds / cores:.2g}'))} "
                    f"more on {formats.counted(cores, 'core')}. Ctrl-C gives what is known so far."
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
    """The expectation of a quantity on the grid of `cells`: the model's, or else 320.

    `quantity` is one of the case's, or a function of u and kappa. Sampling ends when the standard
    error is at most `tolerance` times the mean's size, or `absolute_tolerance`. `method` is "mc",
    "qmc" or "mlmc": by default "mlmc", and with a model "mc".

    `model` comes from `load_model`, or is a function that takes batches kappa= and y= and returns
    u. It is a control variate, so its errors cost time and never bias the result. After an
    interrupt, the result is what is known so far.
    """
    if not isinstance(case, Case):
        files = [problems] if isinstance(problems, str | Path) else problems
        case = _named_case(str(case), files, model)
    method = choose("method", str(method or ("mc" if model else "mlmc")), METHODS)
    absolute = (
        0 if absolute_tolerance is None else positive(absolute_tolerance, "absolute_tolerance")
    )
    if (goal := Goal(positive(tolerance, "tolerance"), absolute)).relative < LEAST_TOLERANCE:
        raise UsageError(f"tolerance must be at least {LEAST_TOLERANCE:g}, not {tolerance:g}")
    cells, seed = _model_cells(model, case, cells), whole(seed, "seed", 0)
    task = make_task(case, quantity, cells, method, model, seed)
    count = core_count() if workers is None else whole(workers, "workers")
    with Workers(task, count) as pool, closing(_Progress(f"{case.name} by {method}", pool)) as bar:
        estimator = Estimator(task, pool, is_quasi=method == "qmc", report=bar)
        try:
            return estimator.reach(goal)
        except KeyboardInterrupt:
            if not estimator.pilot.has_error:
                raise
            warnings.warn("interrupted, so the estimate has not its tolerance yet", stacklevel=2)
            return estimator.result(is_interrupted=True)
