"""The mean and variance of a stream of samples, which may be numbers or whole fields."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Moments:
    """The count, the mean and the spread of some samples.

    Adding the moments of two groups gives those of all their samples, without cancellation.
    """

    count: int = 0
    mean: Any = 0.0
    squares: Any = 0.0
    """The sum of the squared deviations from the mean."""

    @classmethod
    def of(cls, samples: NDArray[Any]) -> "Moments":
        """Return the moments of the samples along the first axis of an array, in float64."""
        mean = samples.mean(0, dtype=np.float64)
        deviations = samples - mean
        return cls(len(samples), mean, np.einsum("i...,i...->...", deviations, deviations))

    def __add__(self, other: "Moments") -> "Moments":
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + step**2 * (self.count * share)
        return Moments(count, self.mean + step * share, squares)

    @property
    def variance(self) -> Any:
        return self.squares / max(self.count - 1, 1)
