"""A uniform membrane that is pressed onto a rough surface.

The first parameter sets the surface's Hurst exponent, and each other parameter is the phase of one
wave. The problem is from Eigel, Heiß and Schütte, arXiv 2504.05026.

Wave k is B cos(q . (2x - 1) + pi (y_k + 1)), with the k-th wave vector q. Its height B is pi/16 (2
pi max(|q|, 10))^-(H+1), with the exponent H = (y_0 + 1)/2.
"""

import itertools
import math

import numpy as np

from bench_pde import Equation, Field, Problem

# This is the largest component of a wave vector, in units of pi.
HIGHEST = 8
# The wave vectors are in units of pi, and sorted by length. The authors leave open the order of
# vectors of equal length.
WAVES = np.array(
    sorted(
        (
            wave
            for wave in itertools.product(range(-HIGHEST, HIGHEST + 1), repeat=2)
            if 0 < math.pi * math.hypot(*wave) <= 26
        ),
        key=lambda wave: (wave[0] ** 2 + wave[1] ** 2, wave),
    )
)


class ObstacleRough(Problem):
    revision = 1
    standard_p = (100, 220)
    equation = Equation(source=-25.0)

    def check(self, p: int) -> None:
        if not 2 <= p <= len(WAVES) + 1:
            raise ValueError(f"p must be from 2 to {len(WAVES) + 1}")

    def obstacle(self, y: Field, cells: int) -> Field:
        waves, hurst = WAVES[: len(y) - 1], (y[0] + 1) / 2
        lengths = np.maximum(np.pi * np.hypot(*waves.T), 10)
        heights = np.pi / 16 * (2 * np.pi * lengths) ** -(hurst + 1)
        weights = np.zeros((2 * HIGHEST + 1,) * 2, complex)
        weights[*(waves + HIGHEST).T] = heights * np.exp(1j * np.pi * (y[1:] + 1))
        x = np.linspace(-1, 1, cells + 1)
        along = np.exp(1j * np.pi * np.outer(x, np.arange(-HIGHEST, HIGHEST + 1)))
        mixed = along @ weights
        # This is the real part of mixed @ along.T, computed with a quarter of the work.
        surface = np.hstack([mixed.real, -mixed.imag]) @ np.hstack([along.real, along.imag]).T
        return np.asarray(surface - 0.5)
