import subprocess
import sys

import numpy as np
import pytest

import bench_pde
from bench_pde.data.samples import coefficients, stored
from bench_pde.data.store import Split
from bench_pde.job.scoring import Scorer


@pytest.fixture
def test_split(data_dir):
    return Split(data_dir, bench_pde.get_case("cookie-variable-32"), "test", 20, 10, 80)


def scored(split, predicted, size):
    scorer = Scorer(split)
    for start in range(0, len(predicted), size):
        scorer.add(predicted[start : start + size])
    return scorer.metrics()


def test_scores_are_those_of_the_definition_in_any_batch_size(test_split):
    u = stored(test_split, "u")[:]
    predicted = u + 1e-3 * coefficients(test_split)[:]
    predicted.flags.writeable = False
    fine = [test_split.case.coefficient(y, 80) for y in stored(test_split, "y")]
    pairs = {
        "": (predicted, u),
        "_ref": (bench_pde.prolong(predicted, 2), [*map(bench_pde.solve, fine)]),
    }
    expected = {
        f"mr{norm}{suffix}": bench_pde.mean_relative_error(*pair, norm)
        for suffix, pair in pairs.items()
        for norm in ("h1", "l2")
    }
    results = [scored(test_split, predicted, size) for size in (1, 3, 64)]
    assert results[0] == results[1] == results[2]
    assert results[0].model_dump() == pytest.approx(expected, rel=1e-8)


def test_predicting_zero_scores_one_in_every_metric(test_split):
    metrics = scored(test_split, np.zeros((10, 21, 21), np.float32), 4)
    assert list(metrics.model_dump().values()) == pytest.approx([1] * 4, rel=1e-8)


def test_importing_and_listing_load_nothing_heavy():
    script = """
import sys, bench_pde
from bench_pde.cli.app import app
app(["list"], standalone_mode=False)
assert not {"torch", "numba", "xarray", "pandas", "scipy"} & set(sys.modules)
"""
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert all(name in output.stdout for name in ("decay", "cookie-variable-128", "vcycle-net"))
