"""The mean of the training solutions, whatever the input.

A model that does not beat it has learned nothing.
"""

import numpy as np

from bench_pde import Baseline, Field, Samples


class Mean(Baseline):
    revision = 1
    # It ignores all inputs, so no input that it lacks can make it inapplicable.
    inputs = ("y", "fields")
    dimensions = (2, 3)
    stochastic = False

    class Options(Baseline.Options):
        validation_samples: int | None = 0

    def fit(self, train: Samples, validation: Samples) -> None:
        self.mean = train.u.mean(axis=0)

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        return np.repeat(self.mean[None], len(y), axis=0)
