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

CELLS = 16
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
UNIT = bench_pde.solve(np.ones((CELLS + 1, CELLS + 1)))


def size(u: Field) -> float:
    """It is exp(-y) on the finest grid, and up to 5 % less on coarser ones."""
    return float(u.max() / UNIT.max())


def biased(kappa: Field, y: Field) -> Field:
    return np.asarray(UNIT * np.exp(0.02 - 0.97 * y)[:, :, None])


def wrong_in_the_tails(kappa: Field, y: Field) -> Field:
    return np.asarray(UNIT * (np.exp(-y.clip(-2.3, 2.3)) * (1 + 1e-3 * y))[:, :, None])


# Each quantity, its expectation, and the tolerance that is asked for.
QUANTITIES: dict[str, tuple[Any, float, float]] = {
    "smooth": (lambda u, _: size(u) ** 0.2, math.exp(0.02), 0.006),
    "skewed": (lambda u, _: size(u), math.exp(0.5), 0.03),
    "event of 2 %": (lambda u, _: size(u) > RARE, 0.02, 0.2),
}
WAYS: dict[str, dict[str, Any]] = {
    **{method: {"method": method} for method in ("mc", "qmc", "mlmc")},
    "a biased model": {"model": biased},
    **{
        f"wrong tails, {method}": {"method": method, "model": wrong_in_the_tails}
        for method in ("mc", "qmc", "mlmc")
    },
}


def distances(folder: Path, quantity: str, way: str, seeds: int) -> Field:
    """Of each seed's estimate from the truth, in its own standard errors."""
    (folder / "flat.py").write_text(PROBLEM)
    case, (function, truth, tolerance) = (
        bench_pde.get_case("flat-1", [folder / "flat.py"]),
        QUANTITIES[quantity],
    )
    options: dict[str, Any] = {"cells": CELLS, "tolerance": tolerance, "workers": 1} | WAYS[way]
    found = (bench_pde.estimate(case, function, seed=seed, **options) for seed in range(seeds))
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
