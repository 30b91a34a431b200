"""Parameter vectors that depend on (case, split, index) alone.

The bits come from SHAKE-256, and only operations that IEEE 754 rounds exactly turn them into
numbers. So no library's version and no platform changes a sample.
"""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

SPLITS = ("train", "validation", "test")
DISTRIBUTIONS = ("uniform", "normal")


def _uniform(key: str, count: int) -> NDArray[np.float64]:
    """Return the first `count` numbers of the uniform stream on (-1, 1) that has this key."""
    words = np.frombuffer(hashlib.shake_256(key.encode()).digest(8 * count), dtype="<u8")
    return np.asarray(((words >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**51 - 1.0)


def _log(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the natural logarithm, by the series of artanh. `np.log` differs between platforms."""
    mantissa, exponent = np.frexp(x)
    t = (mantissa - 1) / (mantissa + 1)
    square, series = t * t, np.zeros_like(t)
    for odd in range(35, 0, -2):
        series *= square
        series += 1 / odd
    return np.asarray(2 * t * series + exponent * 0.6931471805599453)


def _normal(key: str, count: int) -> NDArray[np.float64]:
    """Return the first `count` numbers of a standard normal stream, by Marsaglia's polar method."""
    pairs = math.ceil(count / 2)
    drawn = 2 * pairs + 8
    while True:
        points = _uniform(key, 2 * drawn).reshape(drawn, 2)
        squares = points[:, 0] * points[:, 0] + points[:, 1] * points[:, 1]
        inside = np.flatnonzero(squares < 1)[:pairs]
        if len(inside) == pairs:
            factors = np.sqrt(-2 * _log(squares[inside]) / squares[inside])
            return np.asarray((points[inside] * factors[:, None]).ravel()[:count])
        drawn *= 2


def draw(case: str, split: str, index: int, distribution: str, count: int) -> NDArray[np.float64]:
    """Return the `count` independent parameters of one sample of a case."""
    stream = _uniform if distribution == "uniform" else _normal
    return stream(f"bench_pde/1/{case}/{split}/{index}", count)
