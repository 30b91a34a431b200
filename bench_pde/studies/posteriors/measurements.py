"""Checks noisy measurements of u at some points, and reads them from a file."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.points import Points
from bench_pde.limits import MAX_POINTS
from bench_pde.studies.posteriors.table import parse_table
from bench_pde.system.files import read_text

# The noise must exceed this share of u, because a solve is not more accurate than that.
LEAST_NOISE = 1e-8
# A measurement is refused if its distance from the range of u is this multiple of that range.
IMPLAUSIBLE = 10


def _finite(argument: ArrayLike, name: str) -> Field:
    """Return the argument `name` as a float64 array, or raise UsageError unless it is finite."""
    try:
        numbers = np.ma.filled(
            np.ma.asarray(argument).astype(np.float64, casting="same_kind"), np.nan
        )
    except (TypeError, ValueError):
        raise UsageError(f"{name} must be an array of real numbers, not {argument!r:.80}") from None
    entries = np.atleast_1d(numbers)
    if not np.isfinite(entries).all():
        index = np.argwhere(~np.isfinite(entries))[0, 0]
        raise UsageError(f"{name} must be finite, but entry {index} is {entries[index]}")
    return np.asarray(numbers)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Measured values of u at some points, with the standard deviation of their noise."""

    points: Points
    values: Field
    noise: Field

    @classmethod
    def checked(cls, points: ArrayLike, values: ArrayLike, noise: ArrayLike) -> Self:
        """Build measurements from a user's arrays, or raise a UsageError that says what
        is wrong.
        """
        x = np.atleast_2d(_finite(points, "points"))
        measured, sizes = np.ravel(_finite(values, "values")), np.ravel(_finite(noise, "noise"))
        if x.shape[1:] != (2,) or not len(x):
            raise UsageError(f"points must be pairs (x1, x2), not an array of shape {x.shape}")
        if len(x) > MAX_POINTS:
            raise UsageError(f"there are {len(x):,} points; the limit is {MAX_POINTS:,}")
        if len(outside := x[(np.abs(x - 0.5) > 0.5 + 1e-12).any(1)]):
            x1, x2 = outside[0]
            raise UsageError(
                f"the point ({x1:g}, {x2:g}) lies outside the unit square; scale to it"
            )
        if len(measured) != len(x):
            raise UsageError(f"there are {len(x)} points, but {len(measured)} values")
        if len(sizes) not in (1, len(x)):
            raise UsageError(f"there are {len(x)} points, but noise has {len(sizes)} sizes")
        if not sizes.min() > LEAST_NOISE * np.abs(measured).max():
            raise UsageError(
                f"noise must be positive, and above {LEAST_NOISE:g} of the largest value, not "
                f"{sizes.min():g}"
            )
        return cls(Points(x.clip(0, 1)), measured, sizes)

    def residuals(self, predicted: Field) -> Field:
        """Return (predicted - measured) / noise for predicted values of u at the points."""
        return np.asarray((predicted - self.values) / self.noise)

    def require_plausible(self, residuals: Field) -> None:
        """Raise UsageError if a measurement lies far outside the range of u under the prior.

        `residuals` are those of draws from the prior. No chain would ever reach such a measurement.
        """
        low, high = np.quantile(self.values + self.noise * residuals, [0, 1])
        gaps = np.abs(self.values - self.values.clip(low, high))
        if gaps.max() > IMPLAUSIBLE * (high - low + self.noise.max()):
            (x1, x2), value = self.points.x[gaps.argmax()], self.values[gaps.argmax()]
            raise UsageError(
                f"the value at ({x1:g}, {x2:g}) is {value:g}, but u of this case is about "
                f"{low:.3g} to {high:.3g} at these points. Check the units, and the level of zero."
            )


def read_measurements(path: Path, ignore: Iterable[str] = ()) -> dict[str, Field]:
    """Return a table's columns x1, x2, u and, if present, noise, and print what was read."""
    columns, summary = parse_table(read_text(path), path, ignore)
    print(summary)
    return columns
