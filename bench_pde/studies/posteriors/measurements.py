"""Noisy values of u at some points, with their checks, and reading them from a file."""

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

# Solves are accurate to about this share of u.
LEAST_NOISE = 1e-8
# A value is refused if it lies this many times the range of u beyond that range.
IMPLAUSIBLE = 10


def _finite(given: ArrayLike, name: str) -> Field:
    try:
        numbers = np.ma.filled(np.ma.asarray(given).astype(np.float64, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise UsageError(f"{name} must be an array of real numbers, not {given!r:.80}") from None
    entries = np.atleast_1d(numbers)
    if not np.isfinite(entries).all():
        index = np.argwhere(~np.isfinite(entries))[0, 0]
        raise UsageError(f"{name} must be finite, but entry {index} is {entries[index]}")
    return np.asarray(numbers)


@dataclass(frozen=True, eq=False)
class Measurements:
    points: Points
    values: Field
    noise: Field

    @classmethod
    def checked(cls, points: ArrayLike, values: ArrayLike, noise: ArrayLike) -> Self:
        x = np.atleast_2d(_finite(points, "points"))
        d, sizes = (np.ravel(_finite(*pair)) for pair in ((values, "values"), (noise, "noise")))
        if x.shape[1:] != (2,) or not len(x):
            raise UsageError(f"points must be pairs (x1, x2), not an array of shape {x.shape}")
        if len(x) > MAX_POINTS:
            raise UsageError(f"there are {len(x):,} points; the limit is {MAX_POINTS:,}")
        if len(outside := x[(np.abs(x - 0.5) > 0.5 + 1e-12).any(1)]):
            x1, x2 = outside[0]
            raise UsageError(
                f"the point ({x1:g}, {x2:g}) lies outside the unit square; scale to it"
            )
        if len(d) != len(x):
            raise UsageError(f"there are {len(x)} points, but {len(d)} values")
        if len(sizes) not in (1, len(x)):
            raise UsageError(f"there are {len(x)} points, but noise has {len(sizes)} sizes")
        if not sizes.min() > LEAST_NOISE * np.abs(d).max():
            raise UsageError(
                f"noise must be positive, and above {LEAST_NOISE:g} of the largest value, not "
                f"{sizes.min():g}"
            )
        return cls(Points(x.clip(0, 1)), d, sizes)

    def residuals(self, predicted: Field) -> Field:
        """Return predicted values of u less the measured ones, in units of the noise."""
        return np.asarray((predicted - self.values) / self.noise)

    def require_plausible(self, residuals: Field) -> None:
        """Refuse a value that no chain would get to, by the residuals of draws from the prior."""
        low, high = np.quantile(self.values + self.noise * residuals, [0, 1])
        gaps = np.abs(self.values - self.values.clip(low, high))
        if gaps.max() > IMPLAUSIBLE * (high - low + self.noise.max()):
            (x1, x2), value = self.points.x[gaps.argmax()], self.values[gaps.argmax()]
            raise UsageError(
                f"the value at ({x1:g}, {x2:g}) is {value:g}, but u of this case is about "
                f"{low:.3g} to {high:.3g} at these points. Check the units, and the level of zero."
            )


def read_measurements(path: Path, ignore: Iterable[str] = ()) -> dict[str, Field]:
    """Return a table's columns x1, x2, u and perhaps noise, and print what was read."""
    columns, summary = parse_table(read_text(path), path, ignore)
    print(summary)
    return columns
