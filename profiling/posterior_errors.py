"""How often the means and variances of `infer` are within their stated errors of quadrature."""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import bench_pde
from bench_pde import Field

CELLS, NOISE = 8, 0.004
# Nodes, so that the truth needs no interpolation.
NODES = np.array([(2, 2), (6, 3), (3, 6), (4, 4)])
PROBLEM = """
import numpy as np
import bench_pde

class Tilted(bench_pde.Problem):
    distribution = "{}"

    def coefficient(self, y, cells):
        x = np.arange(cells + 1) / cells
        return np.exp(y[0] * (0.2 + x[:, None]) + y[1:].sum() * (1 - x) ** 2)
"""


def good(kappa: Field, y: Field) -> Field:
    return np.asarray(bench_pde.solve_many(kappa) + 0.1 * NOISE * np.sin(3 * y[:, :1, None]))


def biased(kappa: Field, y: Field) -> Field:
    """By ten times the noise, and with a wrong slope."""
    return bench_pde.solve_many(kappa) * 1.2 + 10 * NOISE


def blind(kappa: Field, y: Field) -> Field:
    """It sees no posterior in about a fifth of it."""
    return np.asarray(bench_pde.solve_many(kappa) + 30 * NOISE * (y[:, :1, None] > 0.75))


MODELS = {"no model": None, "a good one": good, "a biased one": biased, "a blind one": blind}


@dataclass(frozen=True)
class Truth:
    case: bench_pde.Case
    values: Field
    mean: Field
    variance: Field

    def infer(self, **options: Any) -> bench_pde.Posterior:
        options = {"cells": CELLS, "workers": 1} | options
        return bench_pde.infer(self.case, NODES / CELLS, self.values, NOISE, **options)

    def distances(self, found: bench_pde.Posterior) -> Field:
        """Of its means and variances, in their own standard errors."""
        means = (found.mean - self.mean) / found.mean_error
        return np.abs([means, (found.variance - self.variance) / found.variance_error])


def by_quadrature(folder: Path, distribution: str, p: int) -> Truth:
    (path := folder / f"{distribution}_tilt.py").write_text(PROBLEM.format(distribution))
    case = bench_pde.get_case(f"{distribution}-tilt-{p}", [path])

    def measured(y: Field) -> Field:
        return bench_pde.solve_many(case.coefficients(y, CELLS))[:, *NODES.T]

    values = measured(np.array([[0.6, -0.7][:p]]))[0] + NOISE * np.array([0.5, -1, 0.3, 0.8])
    nodes, weights = np.polynomial.legendre.leggauss(120)
    if distribution == "normal":
        nodes, weights = 4 * nodes, weights * np.exp(-8 * nodes**2)
    grid = np.array([*np.ndindex((len(nodes),) * p)])
    y = nodes[grid]
    mass = weights[grid].prod(1) * np.exp(-np.square((measured(y) - values) / NOISE).sum(1) / 2)
    mean = np.average(y, 0, mass)
    return Truth(case, values, mean, np.average((y - mean) ** 2, 0, mass))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = range(parser.parse_args().seeds)
    with tempfile.TemporaryDirectory() as folder:
        truths = [by_quadrature(Path(folder), d, p) for d in ("normal", "uniform") for p in (1, 2)]
        print("| With | Within 2 errors | Beyond 3 | The farthest | The solver took over |")
        for name, model in MODELS.items():
            runs = [(one, one.infer(model=model, seed=seed)) for one in truths for seed in seeds]
            z = np.concatenate([one.distances(found).ravel() for one, found in runs])
            alone = sum(not found.used_model for _, found in runs)
            figures = f"{np.mean(z <= 2):.1%} | {np.mean(z > 3):.1%} | {z.max():.1f}"
            print(f"| {name} | {figures} | {alone} of {len(runs)} |", flush=True)


if __name__ == "__main__":
    main()
