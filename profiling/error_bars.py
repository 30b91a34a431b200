"""How often `estimate` is within two, and beyond three, standard errors of a closed form."""

import argparse
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import norm

import bench_pde
from bench_pde import Field

# On the first grid, coarser ones would save nothing, so mlmc gets the second.
CELLS, CELLS_OF_LEVELS = 16, 48
# u is that of kappa = 1, times exp(-y).
PROBLEM = """
import numpy as np
import bench_pde

class Flat(bench_pde.Problem):
    distribution = "normal"

    def coefficient(self, y, cells):
        return np.full((cells + 1, cells + 1), np.exp(y[0]))
"""
RARE = math.exp(norm.isf(0.02))
UNITS = {n: bench_pde.solve(np.ones((n + 1, n + 1))) for n in (CELLS, CELLS_OF_LEVELS)}


def biased(kappa: Field, y: Field) -> Field:
    return np.asarray(UNITS[kappa.shape[-1] - 1] * np.exp(0.02 - 0.97 * y)[:, :, None])


def wrong_in_the_tails(kappa: Field, y: Field) -> Field:
    sizes = np.exp(-y.clip(-2.3, 2.3)) * (1 + 1e-3 * y)
    return np.asarray(UNITS[kappa.shape[-1] - 1] * sizes[:, :, None])


# Each quantity as a function of exp(-y), its expectation, and the tolerance that is asked for.
QUANTITIES: dict[str, tuple[Any, float, float]] = {
    "smooth": (lambda size: size**0.2, math.exp(0.02), 0.006),
    "skewed": (lambda size: size, math.exp(0.5), 0.03),
    "event of 2 %": (lambda size: size > RARE, 0.02, 0.2),
}
WAYS: dict[str, dict[str, Any]] = {
    **{method: {"method": method} for method in ("mc", "qmc", "mlmc")},
    "a biased model": {"model": biased},
    "wrong tails, mc": {"model": wrong_in_the_tails},
    "wrong tails, qmc": {"model": wrong_in_the_tails, "method": "qmc"},
}


def distances(folder: Path, quantity: str, way: str, seeds: int) -> Field:
    """Of each seed's estimate from the truth, in its own standard errors."""
    (folder / "flat.py").write_text(PROBLEM)
    case, (function, truth, tolerance) = (
        bench_pde.get_case("flat-1", [folder / "flat.py"]),
        QUANTITIES[quantity],
    )
    cells = CELLS_OF_LEVELS if way == "mlmc" else CELLS
    options: dict[str, Any] = {"cells": cells, "tolerance": tolerance, "workers": 1} | WAYS[way]
    unit = UNITS[cells].max()

    def of_u(u: Field, kappa: Field) -> Any:
        """On coarser grids, its argument is up to 5 % too low."""
        return function(float(u.max() / unit))

    found = (bench_pde.estimate(case, of_u, seed=seed, **options) for seed in range(seeds))
    return np.array([abs(one.mean - truth) / one.standard_error for one in found])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400)
    seeds = parser.parse_args().seeds
    print(f"| Method | {' | '.join(QUANTITIES)} |")
    with tempfile.TemporaryDirectory() as folder:
        for way in WAYS:
            every = (distances(Path(folder), quantity, way, seeds) for quantity in QUANTITIES)
            cells = (f"{np.mean(z <= 2):.1%} / {np.mean(z > 3):.1%}" for z in every)
            print(f"| {way} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
