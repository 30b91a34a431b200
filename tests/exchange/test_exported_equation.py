"""An export shows where its equation prescribes u, and where there is no flux."""

import numpy as np
import pytest
import xarray
from scipy.io import loadmat

import bench_pde
from support import write

PROBLEM = """
import numpy as np

from bench_pde import Equation, Problem


class Flow(Problem):
    dimension = {dimension}
    standard_p = (2,)
    equation = Equation(boundary=dict.fromkeys({no_flux}, "no-flux"))

    def coefficient(self, y, cells):
        return np.full((cells + 1,) * self.dimension, 2 + y[0])

    def boundary_values(self, y, cells):
        return y[1] * np.indices((cells + 1,) * self.dimension)[0] / cells
"""
READERS = {"npz": np.load, "mat": loadmat, "nc": xarray.load_dataset}


@pytest.mark.parametrize(
    ("dimension", "no_flux", "unknown"),
    [
        (2, [], np.s_[1:-1, 1:-1]),
        (2, ["top"], np.s_[1:-1, 1:]),
        (3, ["front"], np.s_[1:-1, 1:-1, :-1]),
    ],
)
def test_varying_boundary_values_come_with_the_nodes_where_they_apply(dimension, no_flux, unknown):
    write("flow.py", PROBLEM.format(dimension=dimension, no_flux=no_flux))
    text = 'extends = "smoke"\ncells = 4\nreference_cells = 8\n[samples]\ntest = 2'
    suite, expected = write("few.toml", text), np.ones((5,) * dimension)
    expected[unknown] = 0
    for suffix, read in READERS.items():
        arrays = dict(read(bench_pde.export(f"test.{suffix}", suite=suite, case="flow.py")))
        assert np.array_equal(arrays["dirichlet"], expected)
        assert np.array_equal(arrays["source"], np.ones_like(expected))
        assert arrays["boundary_values"].shape == (2, *expected.shape)
