"""The result of `infer`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from arviz_stats.base import array_stats

from bench_pde.data.cases import Case
from bench_pde.data.moments import Moments
from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.chains import CHAINS, Chains, Draws
from bench_pde.studies.posteriors.moves import CorrectedMoves

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

PICTURED_DRAWS = 1000
# If there is no field to picture, u is pictured instead, from about this many solves.
SOLVED_DRAWS = 50
# A standard error from 16 chains is itself uncertain by a fifth, and is lowest when the chains have
# missed a tail. It is therefore multiplied by this margin.
MARGIN = 1.2


def standard_error(values: Field) -> Field:
    """Return the standard error of the mean of `values`, which are (chains, draws, ...).

    ArviZ may miss a slow drift of short chains, which the spread of their means still shows.
    """
    between = values.mean(1).std(0, ddof=1) / np.sqrt(len(values))
    return np.asarray(MARGIN * np.maximum(array_stats.mcse(values, 0, 1), between))


@dataclass(frozen=True, eq=False)
class Posterior:
    """The draws of the parameters y given some measurements, as `infer` returns them.

    The same seed gives the same values again, apart from the costs.
    """

    y: Field = field(repr=False)
    """The equally weighted draws, of shape (draws, p). They are sorted by their chain."""
    mean: Field
    """The posterior mean of each parameter, (p,)."""
    mean_error: Field = field(repr=False)
    """The standard error of `mean`, from the finite number of draws."""
    variance: Field
    """The posterior variance of each parameter, (p,)."""
    variance_error: Field = field(repr=False)
    """The standard error of `variance`."""
    effective_samples: float
    """The smallest effective sample size of any parameter, in independent draws."""
    r_hat: float
    """The largest R-hat of any parameter. It is under 1.02, which means that the chains agree."""
    misfit: float
    """The root mean square of (u - measurement) / noise over the points. It should be about 1."""
    residuals: Field = field(repr=False)
    """The difference between u and the measurement at each point, divided by the noise.

    This and `misfit` come from the last 16 draws.
    """
    grid_error: float | None
    """The discretisation error of u, as a root mean square over the measured points.

    The posterior does not include this error. It is estimated from two finer grids, and is None if
    the case cannot be solved on them.
    """
    grid_error_over_noise: float | None
    """The root mean square of (discretisation error / noise). It should be well below 1."""
    used_model: bool
    """Whether a model was used. It is False if the model was so poor that the solver replaced it.
    """
    solves: float
    """The time on all cores together, divided by the time of one solve."""
    seconds: float
    """The time on all cores together."""
    is_interrupted: bool
    """Whether Ctrl-C stopped the sampling before it reached the effective sample size."""
    case: Case = field(repr=False)
    """The case that was solved."""
    cells: int
    """The number of cells along each side of the grid."""
    points: Field = field(repr=False)
    """The points at which u was measured, of shape (points, 2)."""

    @classmethod
    def _of(cls, chains: Chains, draws: Draws, *, is_interrupted: bool) -> Self:
        """Summarise a run of the sampler, whose draws are `draws`."""
        likelihood, evaluator = chains.likelihood, chains.moves.evaluator
        mean = draws.y.mean((0, 1))
        squares = np.square(draws.y - mean)
        grid_error = over_noise = None
        if (errors := likelihood.grid_errors(chains.states.z)) is not None:
            grid_error = float(np.sqrt(np.mean(errors**2)))
            over_noise = float(np.sqrt(np.mean((errors / likelihood.measurements.noise) ** 2)))
        return cls(
            y=np.concatenate(draws.y),
            mean=mean,
            mean_error=standard_error(draws.y),
            variance=squares.mean((0, 1)),
            variance_error=standard_error(squares),
            effective_samples=draws.effective,
            r_hat=draws.r_hat,
            misfit=chains.misfit,
            residuals=chains.states.residuals.mean(0),
            grid_error=grid_error,
            grid_error_over_noise=over_noise,
            used_model=isinstance(chains.moves, CorrectedMoves),
            solves=evaluator.solves,
            seconds=evaluator.seconds,
            is_interrupted=is_interrupted,
            case=likelihood.case,
            cells=likelihood.approximations[0].cells,
            points=likelihood.measurements.points.x,
        )

    def to_xarray(self) -> "xarray.Dataset":
        """Return y with the dimensions chain, draw and parameter, as ArviZ reads it."""
        import xarray

        y, names = self.y.reshape(CHAINS, -1, self.case.p), ("chain", "draw", "parameter")
        coordinates = {name: np.arange(size) for name, size in zip(names, y.shape, strict=True)}
        about = {"case": self.case.name, "cells": self.cells, "misfit": self.misfit}
        if self.grid_error is not None:
            about["grid_error"] = self.grid_error
        return xarray.Dataset({"y": (names, y)}, coordinates, about)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the mean and the spread of each field that varies."""
        from bench_pde.results.saved.pictures import draw_posterior

        pictured, moments = self.y[:: len(self.y) // PICTURED_DRAWS + 1], {}
        for name in self.case.varying:
            per_draw = (Moments.of(self.case.field(name, y, self.cells)[None]) for y in pictured)
            # Where an obstacle is minus infinity, its moments are NaN and are drawn blank.
            with np.errstate(invalid="ignore"):
                total = sum(per_draw, Moments())
                moments[name] = np.asarray(total.mean), np.sqrt(total.variance)
        if not moments:  # A problem with its own solver may have no input fields.
            u = self.case.solve(pictured[:: len(pictured) // SOLVED_DRAWS + 1], self.cells)
            moments["u"] = u.mean(0), u.std(0)
        title = f"The posterior of {self.case.name} at {self.cells} cells, misfit {self.misfit:.1f}"
        return draw_posterior(moments, self.points, self.residuals, title)
