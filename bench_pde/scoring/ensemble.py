"""Measures a model's errors in statistics of all test samples: mean, variance and quantities."""

import math
from contextlib import suppress

import numpy as np
from pydantic import ValidationError

from bench_pde.data.moments import Moments
from bench_pde.data.source import Split
from bench_pde.fem.equation import ignores_kappa, values_of
from bench_pde.fem.grid import Field
from bench_pde.fem.norms import squared_norms
from bench_pde.results.field_types import Norm
from bench_pde.results.scores import QuantityErrors, Statistics

# The moments of the fields are updated for this number of samples at a time, so that the samples
# stay in the cache.
TOGETHER = 8
NORMS: tuple[Norm, Norm] = ("h1", "l2")


def _relative_errors(predicted: Field, truth: Field) -> dict[Norm, float]:
    """Return the relative error of one field in each norm.

    A norm is left out if the truth is zero, as the variance of a single sample is.
    """
    with np.errstate(all="ignore"):
        error, size = (squared_norms(field, truth.ndim) for field in (predicted - truth, truth))
        ratios = np.sqrt(error / size).tolist()
    return {norm: ratio for norm, ratio in zip(NORMS, ratios, strict=True) if math.isfinite(ratio)}


class Ensemble:
    """An accumulator of the moments of predictions and solutions, which takes them in batches."""

    def __init__(self, truth: Split) -> None:
        self._case, self._kappa = truth.source.case, truth.kappa
        self._functions = self._case.quantities
        self._predicted = self._true = Moments()
        self._quantities = dict.fromkeys(self._functions, Moments())

    def add(self, rows: slice, predicted: Field, u: Field) -> None:
        """Add the predictions and the solutions `u` of the samples at `rows`."""
        with np.errstate(all="ignore"):
            for part in (slice(start, start + TOGETHER) for start in range(0, len(u), TOGETHER)):
                self._predicted += Moments.of(predicted[part])
                self._true += Moments.of(u[part])
            self._add_quantities(rows, predicted, u)

    def _add_quantities(self, rows: slice, predicted: Field, u: Field) -> None:
        """Add the quantities of these samples, and drop any quantity that raises an exception."""
        # The integral ignores kappa, which can cost more to evaluate than all the scoring.
        kappa = u
        if not all(map(ignores_kappa, self._functions.values())):
            kappa = self._case.kappa_for_quantities(self._kappa[rows])
        for name in list(self._quantities):
            try:
                of_truth, of_prediction = (
                    values_of(self._functions[name], x, kappa) for x in (u, predicted)
                )
                self._quantities[name] += Moments.of(
                    np.stack([of_truth, of_prediction - of_truth], 1)
                )
            except Exception as error:
                print(f"Warning: the quantity {name} is left out: {error!r:.200}")
                del self._quantities[name]

    def statistics(self) -> Statistics:
        """Return the errors of the mean field, of the variance field, and of each quantity.

        A quantity is left out unless it is finite on every field.
        """
        quantities = {}
        for name, moments in self._quantities.items():
            (mean, bias), (variance, error_variance) = moments.mean, moments.variance
            with suppress(ValidationError):
                quantities[name] = QuantityErrors(
                    mean=mean, variance=variance, bias=bias, error_variance=error_variance
                )
        return Statistics(
            mean_field=_relative_errors(self._predicted.mean, self._true.mean),
            variance_field=_relative_errors(self._predicted.variance, self._true.variance),
            quantities=quantities,
        )
