"""Whole runs on the unit cube, with built-in problems and with a problem's own solver."""

import numpy as np
import pytest

import bench_pde
from bench_pde import UsageError
from bench_pde.data import cube_limits
from bench_pde.runner.job.definition import full_solve_equivalents
from support import adapter, records, tiny_cube, write

CASE = "cookie-fixed-3d-8"
# It has the name of the built-in problem, so that it draws the same samples.
OWN_SOLVER = """
import bench_pde

class Own(bench_pde.Problem):
    name, dimension = "cookie-fixed-3d", 3

    def fields(self, y, cells):
        balls = bench_pde.disc_field((y + 1) / 2, [0.3 + 1e-9] * 8, cells, dimension=3)
        return {"kappa": 0.1 + balls}

    def solve(self, y, cells):
        return bench_pde.solve(self.fields(y, cells)["kappa"], dimension=3)
"""


def direct_errors(predicted, truth):
    return [bench_pde.mean_relative_error(predicted, truth, n, dimension=3) for n in ("h1", "l2")]


def test_a_run_gives_the_errors_of_direct_prolongation_and_so_does_an_own_solver():
    suite, case = tiny_cube(), bench_pde.get_case(CASE)
    bench_pde.run(suite, ["mean", "coarse-fe", adapter("flat")], workers=1)
    mean, coarse, flat = (records()[CASE, model, 0] for model in ("mean", "coarse-fe", "flat"))
    assert flat["status"] == "not applicable" and "3 dimensions" in flat["note"]
    assert mean["dimension"] == 3

    train, test = (bench_pde.load_dataset(CASE, split, suite=suite) for split in ("train", "test"))
    u, reference = test.u.values, case.solve(test.y.values, 20)
    predicted = np.broadcast_to(train.u.values.mean(0, dtype=float), u.shape)
    fine = [bench_pde.prolong(fields, dimension=3) for fields in (predicted, u)]
    expected = direct_errors(predicted, u) + direct_errors(fine[0], reference)
    assert [*mean["metrics"].values()] == pytest.approx(expected, rel=1e-6)
    assert [*mean["floor"].values()] == pytest.approx(direct_errors(fine[1], reference))
    assert mean["statistics"]["quantities"]["integral"]["mean"] == pytest.approx(
        np.mean([bench_pde.integral(field, dimension=3) for field in u])
    )
    # The solver's cheaper settings include the coarser grid on which coarse-fe solves.
    assert any(
        error == pytest.approx(coarse["metrics"]["mrh1"], rel=0.01)
        for error, _ in coarse["solver_curve"]
    )

    bench_pde.run(suite, "mean", problems=write("own.py", OWN_SOLVER), out="own", workers=1)
    own = records("own")[CASE, "mean", 0]
    assert own["own_solver"] and own["metrics"] == pytest.approx(mean["metrics"], rel=1e-6)
    assert own["floor"] == pytest.approx(mean["floor"], rel=1e-6) and own["cost"]["speedup"]


def test_a_level_of_a_cube_costs_an_eighth_of_the_next():
    assert full_solve_equivalents([64 + 8 + 1, 8 + 1, 1], 3) == 3


def test_a_transfer_to_another_dimension_and_a_batch_beyond_memory_are_refused(monkeypatch):
    with pytest.raises(UsageError, match="a model keeps its dimension"):
        bench_pde.run(tiny_cube('[transfers.flat]\ncase = "uniform-10"'))
    monkeypatch.setattr(cube_limits, "usable_memory", lambda: 300 * 11**3)
    with pytest.raises(UsageError, match=r"scoring mean .* predict_batch"):
        bench_pde.run(tiny_cube())


def test_fenics_is_refused_on_a_cube():
    with pytest.raises(UsageError, match=r"is on a cube, .* not FEniCS"):
        bench_pde.load_dataset(CASE, solver="fenics")
