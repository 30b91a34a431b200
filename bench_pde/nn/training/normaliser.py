"""The statistics that fields are shifted and scaled by, so that networks see values of order 1."""

from dataclasses import dataclass

import numpy as np

from bench_pde.fem.grid import Field

# A smoothed mean keeps about so many sine waves along each axis.
SMOOTH_WAVES = 12


@dataclass(frozen=True)
class Normaliser:
    """A mean field (or number) and one scale for all nodes."""

    mean: Field
    scale: float


IDENTITY = Normaliser(np.zeros(()), 1.0)


class FieldSums:
    """The running mean and spread of fields, summed around the first sample to keep digits."""

    def __init__(self) -> None:
        self.count, self.squares = 0, 0.0
        self.origin: Field = np.zeros(())
        self.total: Field = np.zeros(())

    def add(self, fields: Field) -> None:
        if not self.count:
            self.origin = fields[0].astype(np.float64)
        offsets = fields - self.origin
        self.count += len(fields)
        self.total = self.total + offsets.sum(0)
        self.squares += float(np.vdot(offsets, offsets))

    def _mean_and_variance(self) -> tuple[Field, float]:
        """The mean field, and the mean squared Euclidean distance from it."""
        shift = self.total / self.count
        return self.origin + shift, max(self.squares / self.count - np.vdot(shift, shift), 0.0)

    def centred(self) -> Normaliser:
        """Subtract the mean field, and scale the rest to a root mean square of 1."""
        mean, variance = self._mean_and_variance()
        return Normaliser(mean, float(np.sqrt(variance / mean.size)) or 1.0)

    def smoothed(self) -> Normaliser:
        """`centred`, with only the mean's values on the boundary and its slow waves inside.

        The mean of rough fields keeps traces of each, which a convolution cannot take out again.
        """
        centred = self.centred()
        cells = len(centred.mean) - 1
        numbers = np.arange(1, cells)
        waves = np.sin(np.pi * np.outer(numbers, np.linspace(0, 1, cells + 1)))
        blur = waves.T * np.exp(-((numbers / SMOOTH_WAVES) ** 2)) @ waves * 2 / cells
        # Coons's patch, which is linear between opposite sides, has the mean's boundary.
        x, between = np.linspace(0, 1, cells + 1), np.zeros((cells + 1, cells + 1))
        between[:, 0], between[:, -1] = 1 - x, x
        along = between @ centred.mean
        patch = along + (centred.mean - along) @ between.T
        return Normaliser(patch + blur @ (centred.mean - patch) @ blur, centred.scale)

    def scaled(self) -> Normaliser:
        """Scale to a root mean square of 1, without centring."""
        mean, variance = self._mean_and_variance()
        return Normaliser(
            np.zeros(()), float(np.sqrt(variance / mean.size + np.mean(mean**2))) or 1.0
        )

    def standardised(self) -> Normaliser:
        """One mean and one standard deviation, over all samples and nodes."""
        mean, variance = self._mean_and_variance()
        spread = float(np.sqrt(variance / mean.size + mean.var()))
        return Normaliser(np.asarray(mean.mean()), spread or 1.0)
