"""The statistics that fields are shifted and scaled by, so that networks see values of order 1."""

from dataclasses import dataclass

import numpy as np

from bench_pde.fem.grid import Field

# A smoothed mean keeps about this many sine modes along each axis.
SMOOTH_WAVES = 12


@dataclass(frozen=True)
class Normaliser:
    """The mean field or number to subtract from fields, and the scale to divide them by."""

    mean: Field
    scale: float


IDENTITY = Normaliser(np.zeros(()), 1.0)


def _applied(matrix: Field, field: Field, axis: int) -> Field:
    """Multiply each line of a field that runs along `axis` by a matrix."""
    if axis == field.ndim - 1:
        return np.asarray(field @ matrix.T)
    return np.moveaxis(matrix @ np.moveaxis(field, axis, -2), -2, axis)


class FieldSums:
    """Running sums that give the mean and the spread of fields, and normalisers made from those.

    The sums are of the differences from the first field, so that a large mean costs no digits.
    """

    def __init__(self) -> None:
        self.count, self.squares = 0, 0.0
        self.origin: Field = np.zeros(())
        self.total: Field = np.zeros(())

    def add(self, fields: Field) -> None:
        """Add a batch of fields to the sums."""
        if not self.count:
            self.origin = fields[0].astype(np.float64)
        offsets = fields - self.origin
        self.count += len(fields)
        self.total = self.total + offsets.sum(0)
        self.squares += float(np.vdot(offsets, offsets))

    def _mean_and_variance(self) -> tuple[Field, float]:
        """Return the mean field, and the fields' mean squared Euclidean distance from it."""
        shift = self.total / self.count
        return self.origin + shift, max(self.squares / self.count - np.vdot(shift, shift), 0.0)

    def centred(self) -> Normaliser:
        """Return a normaliser that subtracts the mean field, and leaves a root mean square of 1."""
        mean, variance = self._mean_and_variance()
        return Normaliser(mean, float(np.sqrt(variance / mean.size)) or 1.0)

    def smoothed(self) -> Normaliser:
        """Return a normaliser like `centred`, whose mean field is smoothed inside the boundary.

        The mean of rough fields keeps traces of each field, which a convolution cannot remove.
        """
        centred = self.centred()
        cells = len(centred.mean) - 1
        numbers = np.arange(1, cells)
        waves = np.sin(np.pi * np.outer(numbers, np.linspace(0, 1, cells + 1)))
        blur = waves.T * np.exp(-((numbers / SMOOTH_WAVES) ** 2)) @ waves * 2 / cells
        # A Coons patch is linear between opposite sides, and has the mean's boundary values.
        x, between = np.linspace(0, 1, cells + 1), np.zeros((cells + 1, cells + 1))
        between[:, 0], between[:, -1] = 1 - x, x
        patch = np.zeros_like(centred.mean)
        for axis in range(patch.ndim):
            patch += _applied(between, centred.mean - patch, axis)
        inside = centred.mean - patch
        for axis in range(patch.ndim - 1):
            inside = _applied(blur, inside, axis)
        return Normaliser(patch + inside @ blur, centred.scale)

    def scaled(self) -> Normaliser:
        """Return a normaliser that subtracts nothing, and scales to a root mean square of 1."""
        mean, variance = self._mean_and_variance()
        return Normaliser(
            np.zeros(()), float(np.sqrt(variance / mean.size + np.mean(mean**2))) or 1.0
        )

    def standardised(self) -> Normaliser:
        """Return a normaliser with one mean and one deviation for all samples and nodes."""
        mean, variance = self._mean_and_variance()
        spread = float(np.sqrt(variance / mean.size + mean.var()))
        return Normaliser(np.asarray(mean.mean()), spread or 1.0)
