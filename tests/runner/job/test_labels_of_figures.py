"""A figure in a record is what its label says."""

import numpy as np
import pytest

import bench_pde
from support import skfem_mass, skfem_stiffness, tiny_suite, write

KEEPS_LAST_WEIGHTS = """
    import bench_pde

    class Last(bench_pde.Baseline):
        stochastic = False

        def fit(self, train, validation):
            self.u = 1.08 * train.u[:].mean(0)
            self.history += [(0, 1e-6), (1, 0.5)]

        def predict(self, y, kappa):
            return self.u[None].repeat(len(kappa), 0)
"""


def mrh1_by_skfem(predicted, truth):
    matrix = skfem_stiffness(np.ones_like(truth[0])) + skfem_mass(len(truth[0]) - 1)
    error, size = (
        sum(u.ravel() @ matrix @ u.ravel() for u in fields) for fields in (predicted - truth, truth)
    )
    return np.sqrt(error / size)


def test_the_validation_error_is_that_of_the_scored_model():
    suite = tiny_suite("samples.validation = 8\noptions.last.validation_samples = 5")
    table = bench_pde.run(suite, [write("last.py", KEEPS_LAST_WEIGHTS), "pod-nn", "mean"])
    errors = table.set_index("model").validation_mrh1
    data = bench_pde.load_dataset("uniform-10", "validation", suite=suite)
    for model, count in (("last", 5), ("pod-nn", 8)):
        predicted = bench_pde.load_model("runs", model, "uniform-10")(y=data.y.values[:count])
        expected = mrh1_by_skfem(predicted, data.u.values[:count])
        assert errors[model] == pytest.approx(expected, rel=1e-5)
    assert np.isnan(errors["mean"])  # It is given no validation samples.
