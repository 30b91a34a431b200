"""A check that cannot be made in the usual way does not count as passed."""

from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.data import pairing
from support import generated, tiny_suite, write

RASTER = """
import numpy as np
from bench_pde import Problem

class Raster(Problem):
    standard_p = (1,)

    def coefficient(self, y, cells):
        assert cells in (14, 28), "the raster has only these grids"
        return np.tile(2 + y[0] * np.arange(cells + 1) / {length}, (cells + 1, 1))
"""


def test_a_problem_with_few_grids_must_show_the_same_field_on_them():
    where = {"case": "raster.py", "suite": tiny_suite("cells = 14\nreference_cells = 28")}
    write("raster.py", RASTER.format(length="cells"))
    assert bench_pde.load_dataset(**where).u.shape[1:] == (15, 15)
    write("raster.py", RASTER.format(length=28))
    for use in (
        lambda: bench_pde.load_dataset(**where),
        lambda: bench_pde.score(np.ones((12, 15, 15)), name="ones", **where),
        lambda: bench_pde.run(where["suite"], "mean", "raster.py"),
    ):
        with pytest.raises(bench_pde.UsageError, match="between the grids of 14 and 28 cells"):
            use()


def test_a_reference_that_cannot_be_solved_again_is_not_taken_for_current(monkeypatch):
    def fail(*_):
        raise bench_pde.ConvergenceError

    source = generated(Path("data").absolute(), "uniform-2", 10, 2, 20)
    source.split("test").u[:]
    assert source.of_today().generation.name is None
    next(Path("data").rglob("*.kappa")).unlink()
    monkeypatch.setattr(pairing, "solve_sample", fail)
    assert source.of_today().generation.name is not None
