"""The result of `infer`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from arviz_stats.base import array_stats

from bench_pde.data.cases import Case
from bench_pde.data.moments import Moments
from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.chains import CHAINS, Chains, Draws

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

PICTURED_DRAWS = 1000
# An error from 16 chains is itself uncertain by a fifth, and lowest when they have missed a tail.
MARGIN = 1.2


def _error(values: Field) -> Field:
    """ArviZ may miss a slow drift of short chains, which the spread of their means still shows."""
    between = values.mean(1).std(0, ddof=1) / np.sqrt(len(values))
    return np.asarray(MARGIN * np.maximum(array_stats.mcse(values, 0, 1), between))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of the parameters, given the measurements. All but the costs repeat from the seed."""

    y: Field = field(repr=False)
    """(draws, p), equally weighted. One chain follows another."""
    mean: Field
    """Of each parameter, (p,)."""
    mean_error: Field = field(repr=False)
    """The standard error of that, from the finite number of draws."""
    variance: Field
    """Of each parameter, (p,)."""
    variance_error: Field = field(repr=False)
    """The standard error of that."""
    effective_samples: float
    """How many independent draws these are worth, for the worst parameter."""
    r_hat: float
    """For the worst parameter. It is under 1.02, which means that the chains agree."""
    misfit: float
    """The root mean square of u less the measurements, over the noise. It should be about 1."""
    residuals: Field = field(repr=False)
    """At each point: u less the measurement, over the noise. Both are from the last 16 draws."""
    used_model: bool
    """False if there was no model, or if it was so poor that the solver took over."""
    solves: float
    """Its time on all cores together, over that of one solve."""
    seconds: float
    """On all cores together."""
    is_interrupted: bool
    """Whether Ctrl-C stopped it short of the effective samples that were asked for."""
    case: Case = field(repr=False)
    """The one that was solved."""
    cells: int
    """Of its grid."""
    points: Field = field(repr=False)
    """Of the measurements, (points, 2)."""

    @classmethod
    def _of(cls, chains: Chains, draws: Draws, *, is_interrupted: bool) -> Self:
        mean, posed = draws.y.mean((0, 1)), chains.likelihood
        squares = np.square(draws.y - mean)
        return cls(
            y=np.concatenate(draws.y),
            mean=mean,
            mean_error=_error(draws.y),
            variance=squares.mean((0, 1)),
            variance_error=_error(squares),
            effective_samples=draws.effective,
            r_hat=draws.r_hat,
            misfit=chains.misfit,
            residuals=chains.states.residuals.mean(0),
            used_model=chains.has_model,
            solves=chains.seconds / chains.solve_seconds,
            seconds=chains.seconds,
            is_interrupted=is_interrupted,
            case=posed.case,
            cells=posed.approximations[0].cells,
            points=posed.measurements.points.x,
        )

    def to_xarray(self) -> "xarray.Dataset":
        """Return y with the dimensions chain, draw and parameter, as ArviZ reads it."""
        import xarray

        y, names = self.y.reshape(CHAINS, -1, self.case.p), ("chain", "draw", "parameter")
        coordinates = {name: np.arange(size) for name, size in zip(names, y.shape, strict=True)}
        about = {"case": self.case.name, "cells": self.cells, "misfit": self.misfit}
        return xarray.Dataset({"y": (names, y)}, coordinates, about)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the mean and the spread of each field that varies."""
        from bench_pde.results.saved.pictures import draw_posterior

        some, moments = self.y[:: len(self.y) // PICTURED_DRAWS + 1], {}
        for name in self.case.varying:
            each = (Moments.of(self.case.field(name, y, self.cells)[None]) for y in some)
            total = sum(each, Moments())
            moments[name] = np.asarray(total.mean), np.sqrt(total.variance)
        title = f"The posterior of {self.case.name} at {self.cells} cells, misfit {self.misfit:.1f}"
        return draw_posterior(moments, self.points, self.residuals, title)
