"""How often `infer` gives two separate modes their true weights, within its stated errors.

The problem folds its parameters: y and a second y with y[0] < 0 give the same kappa. The second
mode is turned against the first, and is `squeeze` times as narrow along y[0]. The prior is uniform,
so its weight is exactly 1 / (1 + squeeze).
"""

import argparse
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import bench_pde
from bench_pde import Field
from bench_pde.studies.posteriors.posterior import standard_error

CELLS = 8
NODES = np.array([*np.ndindex(4, 4)]) * 2 + 1
PROBLEM = """
import numpy as np
import bench_pde

class Folded(bench_pde.Problem):
    def coefficient(self, y, cells):
        if y[0] < 0:
            y = np.array([min(-{squeeze} * y[0], 1), *-y[:0:-1]])
        x = np.pi * np.arange(cells + 1) / cells
        waves = (np.outer(np.cos(k // 3 * x), np.cos(k % 3 * x)) for k in range(len(y)))
        return np.exp(sum(amplitude * wave for amplitude, wave in zip(y, waves)))
"""
# For each posterior: p, the squeeze, and the noise as a share of the largest measurement.
POSTERIORS = [(3, 2, 1e-2), (3, 9, 1e-3), (3, 32, 1e-3), (8, 4, 3e-3)]


def good(kappa: Field, y: Field) -> Field:
    return np.asarray(bench_pde.solve_many(kappa) * (1 + 1e-3 * y[:, 1:2, None]))


def one_sided(kappa: Field, y: Field) -> Field:
    """Solve, but rule out the narrow mode."""
    return np.asarray(bench_pde.solve_many(kappa) * (1 + 0.5 * (y[:, :1, None] < 0)))


MODELS = {"no model": None, "a good model": good, "a model that knows one mode": one_sided}


def folded_case(folder: Path, p: int, squeeze: int) -> bench_pde.Case:
    path = folder / f"fold{squeeze}.py"
    path.write_text(PROBLEM.format(squeeze=squeeze))
    return bench_pde.get_case(f"fold{squeeze}-{p}", [path])


def narrow_weight(case: bench_pde.Case, noise: float, **options: Any) -> tuple[float, float]:
    """Return the share of the draws that lie in the narrow mode, and its standard error."""
    true_y = 0.5 * np.cos(np.arange(case.p))
    values = bench_pde.solve(case.coefficient(true_y, CELLS))[*NODES.T]
    with warnings.catch_warnings(action="ignore"):  # The grid is coarse, but made the values too.
        posterior = bench_pde.infer(
            case, NODES / CELLS, values, noise * values.max(), cells=CELLS, workers=1, **options
        )
    is_narrow = (posterior.to_xarray()["y"].to_numpy()[..., 0] < 0).astype(float)
    return float(is_narrow.mean()), float(standard_error(is_narrow))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--model", choices=MODELS, default="no model")
    arguments = parser.parse_args()
    print("| p | True weight | Mean found | Within 2 errors | The farthest | Refused |")
    for p, squeeze, noise in POSTERIORS:
        true_weight, results = 1 / (1 + squeeze), []
        with tempfile.TemporaryDirectory() as folder:
            case = folded_case(Path(folder), p, squeeze)
            for seed in range(arguments.seeds):
                try:
                    model = MODELS[arguments.model]
                    results.append(narrow_weight(case, noise, model=model, seed=seed))
                except bench_pde.ConvergenceError as refusal:
                    print(f"Seed {seed}: {refusal}")
        weights, errors = np.transpose(results)
        with np.errstate(divide="ignore"):  # A mode that was missed has an error of 0.
            distances = np.abs(weights - true_weight) / errors
        print(
            f"| {p} | {true_weight:.3f} | {weights.mean():.3f} | {np.sum(distances <= 2)} "
            f"| {distances.max():.1f} | {arguments.seeds - len(results)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
