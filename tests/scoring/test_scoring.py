import subprocess
import sys

import numpy as np
import pytest

import bench_pde
from bench_pde.scoring.scorer import Scorer
from support import generated


@pytest.fixture
def test_split(data_dir):
    return generated(data_dir, "cookie-variable-32", 20, 10, 80).split("test")


def scored(split, predicted, size):
    scorer = Scorer(split)
    for start in range(0, len(predicted), size):
        scorer.add(predicted[start : start + size])
    return scorer.metrics()


def test_scores_are_those_of_the_definition_in_any_batch_size(test_split):
    u = test_split.u[:]
    predicted = u + 1e-3 * test_split.kappa[:]
    predicted.flags.writeable = False
    fine = [test_split.source.case.coefficient(y, 80) for y in test_split.y]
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


def test_each_samples_own_error_is_summarised(test_split):
    u, factors = test_split.u[:], np.array([*[0.1] * 9, 0.6])
    scorer = Scorer(test_split)
    scorer.add(u * (1 + factors[:, None, None]))
    for spread in scorer.record_fields()["sample_errors"].values():
        assert dict(spread) == pytest.approx({"mean": 0.15, "median": 0.1, "max": 0.6})


def test_importing_and_listing_load_nothing_heavy():
    script = """
import sys, bench_pde
from bench_pde.cli.app import create_app
create_app()(["list"], standalone_mode=False)
assert not {"torch", "numba", "xarray", "pandas", "scipy"} & set(sys.modules)
"""
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert all(name in output.stdout for name in ("decay", "cookie-variable-128", "vcycle-net"))
