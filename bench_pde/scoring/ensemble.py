"""What a model gets wrong about all test samples together: mean, variance and quantities."""

import math
from contextlib import suppress

import numpy as np
from pydantic import ValidationError

from bench_pde.data.moments import Moments
from bench_pde.data.source import Split
from bench_pde.fem.equation import integral, values_of
from bench_pde.fem.grid import Field
from bench_pde.fem.norms import squared_norms
from bench_pde.results.field_types import Norm
from bench_pde.results.scores import QuantityErrors, Statistics

# The fields' moments are updated for so many samples at a time, which then stay in the cache.
TOGETHER = 8
NORMS: tuple[Norm, Norm] = ("h1", "l2")


def _relative_errors(predicted: Field, truth: Field) -> dict[Norm, float]:
    """Unknown where the truth is zero, as the variance of one sample is."""
    with np.errstate(all="ignore"):
        ratios = np.sqrt(squared_norms(predicted - truth) / squared_norms(truth)).tolist()
    return {norm: x for norm, x in zip(NORMS, ratios, strict=True) if math.isfinite(x)}


class Ensemble:
    """Takes a split's predictions in batches."""

    def __init__(self, truth: Split) -> None:
        self._case, self._kappa = truth.source.case, truth.kappa
        self._functions = self._case.quantities
        self._predicted = self._true = Moments()
        self._quantities = dict.fromkeys(self._functions, Moments())

    def add(self, rows: slice, predicted: Field, u: Field) -> None:
        with np.errstate(all="ignore"):
            for part in (slice(start, start + TOGETHER) for start in range(0, len(u), TOGETHER)):
                self._predicted += Moments.of(predicted[part])
                self._true += Moments.of(u[part])
            self._add_quantities(rows, predicted, u)

    def _add_quantities(self, rows: slice, predicted: Field, u: Field) -> None:
        # The integral ignores kappa, which can cost more to evaluate than all the scoring.
        kappa = u
        if list(self._functions.values()) != [integral]:
            kappa = self._case.kappa_for_quantities(self._kappa[rows])
        for name in list(self._quantities):
            try:
                true, found = (values_of(self._functions[name], x, kappa) for x in (u, predicted))
                self._quantities[name] += Moments.of(np.stack([true, found - true], 1))
            except Exception as error:
                print(f"Warning: the quantity {name} is left out: {error!r:.200}")
                del self._quantities[name]

    def statistics(self) -> Statistics:
        """A quantity that is not finite on every field is left out."""
        quantities = {}
        for name, one in self._quantities.items():
            (mean, bias), (variance, of_error) = one.mean, one.variance
            with suppress(ValidationError):
                quantities[name] = QuantityErrors(
                    mean=mean, variance=variance, bias=bias, error_variance=of_error
                )
        return Statistics(
            mean_field=_relative_errors(self._predicted.mean, self._true.mean),
            variance_field=_relative_errors(self._predicted.variance, self._true.variance),
            quantities=quantities,
        )
