"""Splits the L2 norm of fields by spatial frequency."""

import math

import numpy as np
from scipy.fft import dctn

from bench_pde.fem.grid import Field


def spectrum(fields: Field) -> Field:
    """Return the L2 norm at each frequency, as a root mean square over a batch of fields.

    Entry f belongs to the cosine modes that have about f waves across the domain, in any direction.
    Cosines are used because the fields are not periodic, and a Fourier series would mistake the
    jump between opposite sides for fine detail. The squares of all entries add up to the squared
    L2 norm by the trapezoidal rule.
    """
    nodes, axes = fields.shape[-1], range(1, fields.ndim)
    coefficients = dctn(np.asarray(fields, np.float64), 1, axes=axes, norm="forward")
    weights = np.r_[1.0, np.full(nodes - 2, 2.0), 1.0]
    squares = np.square(coefficients).mean(0) * math.prod(np.ix_(*[weights] * len(axes)))
    half_waves = np.linalg.norm(np.indices(squares.shape), axis=0)
    frequencies = np.floor(half_waves / 2 + 0.5).astype(int)
    return np.sqrt(np.bincount(frequencies.ravel(), squares.ravel()))
