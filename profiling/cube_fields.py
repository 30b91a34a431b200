"""The coefficients of the three-dimensional comparison: the four kinds of field, on a cube."""

import numpy as np

from bench_pde import Field


def lognormal(y: Field, cells: int) -> Field:
    """Return the exponential of a sum of smooth sine modes, one for each entry of y."""
    k = np.arange(1, len(y) + 1)
    x = np.arange(cells + 1) / cells
    sines = [np.sin(np.pi * np.outer((k + shift) // 3, x)) for shift in (2, 3, 4)]
    return np.exp(_sum_of_products(0.1 * y / k**2, *sines))


def _sum_of_products(weights: Field, first: Field, second: Field, third: Field) -> Field:
    planes = np.einsum("m,mi,mj->ijm", weights, first, second)
    return np.asarray(planes @ third)


def cookies(heights: Field, radii: Field, cells: int) -> Field:
    """Return 0.1, plus a height in each of 2 x 2 x 2 closed balls. Radii are in units of 1/2."""
    kappa = np.full((cells + 1,) * 3, 0.1)
    i, j, k = np.ogrid[: cells + 1, : cells + 1, : cells + 1]
    for corner, height, radius in zip(np.ndindex(2, 2, 2), heights, radii, strict=True):
        a, b, c = (cells * (2 * index + 1) for index in corner)
        squared_distance = (4 * i - a) ** 2 + (4 * j - b) ** 2 + (4 * k - c) ** 2
        kappa[squared_distance <= (2 * cells * radius) ** 2 + 1e-6] += height
    return kappa


def gaussian(y: Field, cells: int, tau: float) -> Field:
    """Return a Gaussian random field from the weights y of 16 x 16 x 16 cosine modes."""
    k = np.arange(16)
    spectrum = (np.pi**2 * (k[:, None, None] ** 2 + k[:, None] ** 2 + k**2) + tau**2) ** -1.25
    spectrum[0, 0, 0] = 0
    waves = np.cos(np.pi * np.outer(k, np.arange(cells + 1) / cells))
    waves[1:] *= np.sqrt(2)
    field = y.reshape(spectrum.shape) * spectrum / np.linalg.norm(spectrum)
    for _ in range(3):
        field = np.tensordot(field, waves, (0, 0))
    return np.asarray(field)


def cube_field(name: str, cells: int) -> Field:
    """Return one seeded sample of the field with this name, which is one of CUBE_FIELDS."""
    random = np.random.default_rng(0)
    normal, uniform = random.normal(size=4096), random.uniform(-1, 1, 16)
    if name == "lognormal":
        return lognormal(normal[:100], cells)
    if name == "cookie-fixed":
        return cookies((uniform[:8] + 1) / 2, np.full(8, 0.3), cells)
    if name == "cookie-variable":
        return cookies((uniform[::2] + 1) / 2, 0.25 + 0.2 * uniform[1::2], cells)
    return np.where(gaussian(normal, cells, 3) > 0, 12.0, 3.0)


CUBE_FIELDS = ("lognormal", "cookie-fixed", "cookie-variable", "threshold")
