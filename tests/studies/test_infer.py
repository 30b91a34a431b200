import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray
from arviz_stats.base import array_stats
from hypothesis import given, strategies as st

import bench_pde
from bench_pde import ConvergenceError, UsageError, infer
from bench_pde.fem.points import Points
from bench_pde.studies.posteriors import evaluator, request
from bench_pde.studies.posteriors.likelihood import Likelihood, StateBlock
from bench_pde.studies.posteriors.measurements import Measurements
from bench_pde.study_tools import workers
from bench_pde.study_tools.approximations import level
from support import ROOT, skfem_basis, write

QUADRATURE = runpy.run_path(str(ROOT / "profiling/posterior_errors.py"))
POINTS = [(0.25, 0.25), (0.7, 0.3), (0.33, 0.8)]


@pytest.fixture
def truth():
    return QUADRATURE["by_quadrature"](Path(), "uniform", 2)


@pytest.mark.parametrize("distribution", ["normal", "uniform"])
@pytest.mark.parametrize("p", [1, 2])
def test_means_and_variances_are_those_of_quadrature_whatever_the_model(distribution, p):
    truth = QUADRATURE["by_quadrature"](Path(), distribution, p)
    found = {name: truth.infer(model=model) for name, model in QUADRATURE["MODELS"].items()}
    distances = np.concatenate([truth.distances(one).ravel() for one in found.values()])
    assert distances.max() < 3.5 and 0.3 < np.sqrt(np.mean(distances**2)) < 1.6
    assert all(one.effective_samples >= 1000 and one.r_hat < 1.02 for one in found.values())
    assert found["a good one"].used_model and not found["a blind one"].used_model


def test_chains_that_follow_the_gradient_find_the_same(truth, monkeypatch):
    monkeypatch.setattr(request, "GRADIENT_FROM", 1)
    assert truth.distances(truth.infer()).max() < 3.5


@pytest.mark.parametrize("name", ["cookie-fixed-4", "flow-cell-9"])
def test_the_gradient_is_that_of_differences(name):
    case, given = bench_pde.get_case(name), Measurements.checked(POINTS, [0.1, 0.2, 0.3], [1, 2, 3])
    posed, z = Likelihood(case, given, (level(case, 20),)), np.sin(np.arange(1.0, case.p + 1))[None]
    above, below = (
        np.square(posed.evaluate(StateBlock(0, z + step * np.eye(case.p))).residuals).sum(1) / 2
        for step in (1e-4, -1e-4)
    )
    expected = (above - below) / 2e-4
    found = posed.evaluate(StateBlock(0, z, with_gradient=True)).gradient[0]
    np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())


def gives_nan(kappa, y):
    return np.where(y[:, :1, None] > 0, np.nan, kappa)


def raises_beyond_its_table(kappa, y):
    if np.abs(y).max() > 0.99:
        raise ValueError("out of bounds")
    return bench_pde.solve_many(kappa)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (gives_nan, "not finite"),
        (raises_beyond_its_table, "ValueError('out of bounds')"),
        (lambda kappa, y: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_the_solver_takes_over_from_a_model_that_fails(truth, capsys, model, cause):
    found = truth.infer(model=model)
    assert not found.used_model and truth.distances(found).max() < 3.5
    said = " ".join(capsys.readouterr().out.split())
    assert "The solver starts again" in said and cause in said


def test_a_seed_decides_the_draws_on_any_number_of_cores(truth, monkeypatch):
    monkeypatch.setattr(evaluator, "BLOCK_SECONDS", 4e-4)
    alone, other = truth.infer(), truth.infer(seed=1)
    monkeypatch.setattr(workers, "WORTHWHILE_SECONDS", 0)
    assert np.array_equal(truth.infer(workers=2).y, alone.y)
    assert not np.array_equal(other.mean, alone.mean)
    y = alone.to_xarray()["y"].transpose("chain", "draw", "parameter").to_numpy()
    assert array_stats.ess(y, 0, 1).min() == alone.effective_samples


def test_the_grids_error_is_stated_and_bounds_the_true_one(truth):
    points = QUADRATURE["NODES"] / 8
    found = truth.infer(effective_samples=100)
    coarse, fine = (
        Points(points)(bench_pde.solve_many(truth.case.coefficients(found.y[::200], cells)))
        for cells in (8, 128)
    )
    true_error = np.sqrt(np.mean((coarse - fine) ** 2))
    assert true_error < found.grid_error < 2 * true_error
    assert found.grid_error_over_noise == pytest.approx(found.grid_error / QUADRATURE["NOISE"])
    with pytest.warns(UserWarning, match="error of the grid of 8 cells is .* times the noise"):
        infer(truth.case, points[:1], truth.values[:1], 1e-4, cells=8, effective_samples=100)


def test_the_grids_error_shows_a_jump_that_nested_grids_misplace_alike():
    write(
        "gravel.py",
        """
        import numpy as np
        from bench_pde import Equation, Problem

        class Gravel(Problem):
            equation = Equation(boundary={"top": "no-flux", "bottom": "no-flux"})

            def coefficient(self, y, cells):
                x = np.linspace(0, 1, cells + 1)
                return np.tile(np.where(x < 0.33, 1e9, np.exp(y[0]))[:, None], cells + 1)
        """,
    )
    # u is a parabola between the gravel's edge and x1 = 1. At 20 and 40 cells the edge is at 0.35.
    exact, on_the_grid = ((0.5 - edge) * 0.5 / 2 for edge in (0.33, 0.35))
    case = bench_pde.get_case("gravel-1", ["gravel.py"])
    with pytest.warns(UserWarning, match="error of the grid"):
        found = infer(case, [(0.5, 0.5)], [exact], 5e-4, cells=20, effective_samples=100, workers=1)
    assert 0.5 < found.grid_error / (exact - on_the_grid) < 2


def test_one_outlier_among_many_good_measurements_is_refused():
    case, points = bench_pde.get_case("uniform-2"), (np.array([*np.ndindex(19, 19)]) + 1) / 20
    values = Points(points)(bench_pde.solve(case.coefficient([0.3, 0.2], 8))[None])[0]
    values[180] += 8e-3
    with pytest.raises(UsageError, match=r"no field of .* at \(0.5, 0.5\) by 8 times"):
        infer(case, points, values, 1e-3, cells=8, effective_samples=100)


def test_measurements_that_no_field_explains_give_no_posterior_unless_asked_for(truth):
    task = truth.case, QUADRATURE["NODES"] / 8, truth.values + np.array([0, 0, 0, 0.05]), 0.004
    with pytest.raises(UsageError, match=r"no field of .* at \(0.5, 0.5\)"):
        infer(*task, cells=8)
    found = infer(*task, cells=8, allow_misfit=True)
    found.plot().savefig("missed.png")
    assert found.misfit > 3 and found.residuals[3] < -3


def test_chains_that_have_not_converged_are_no_posterior(truth):
    with pytest.raises(ConvergenceError, match="not converged within the limit of 1,000 solves"):
        truth.infer(max_solves=1000)


def test_an_interrupt_gives_the_draws_only_if_the_chains_agree(truth):
    def stopping(after):
        calls = itertools.count()

        def model(kappa, y):
            if next(calls) == after:
                raise KeyboardInterrupt
            return bench_pde.solve_many(kappa)

        return model

    with pytest.raises(KeyboardInterrupt):
        truth.infer(model=stopping(30))
    with pytest.warns(UserWarning, match="interrupted"):
        found = truth.infer(model=stopping(1500), effective_samples=10**5)
    assert found.is_interrupted and found.r_hat < 1.02 and truth.distances(found).max() < 3.5


@given(st.integers(1, 7), st.lists(st.tuples(*[st.floats(0, 1)] * 2), min_size=1, max_size=5))
def test_values_between_nodes_are_those_of_scikit_fem(cells, x):
    u, points = np.random.default_rng(0).standard_normal((1, cells + 1, cells + 1)), np.array(x)
    probes = skfem_basis(cells).probes(points.T.clip(1e-12, 1 - 1e-12))
    np.testing.assert_allclose(Points(points)(u)[0], probes @ u.ravel(), atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": [(0.5, 1.2)] * 3}, r"\(0.5, 1.2\) lies outside"),
        ({"points": [(0.5, 0.5, 0.5)] * 3}, "must be pairs"),
        ({"points": [(0.5, 0.5)] * 2001}, "the limit is 2,000"),
        ({"values": [1, np.nan, 1]}, "values must be finite, but entry 1"),
        ({"values": np.ma.masked_equal([1, 1, -999], -999)}, "values must be finite, but entry 2"),
        ({"values": [1, 1]}, "3 points, but 2 values"),
        ({"values": "abc"}, "real numbers"),
        ({"values": [0.03, 102, 0.04], "cells": 8}, "is 102, but u of this case is about 0.0"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": np.nan}, "noise must be finite"),
        ({"noise": [1, 1]}, "noise has 2 sizes"),
        ({"effective_samples": 10**9}, "effective_samples must be from 1 to"),
        ({"max_solves": 10}, "max_solves must be at least"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(UsageError, match=message):
        infer("uniform-2", **{"points": POINTS, "values": [1, 1, 1], "noise": 1} | changes)


def test_the_command_writes_draws_and_a_picture_and_overwrites_nothing(cli):
    write("wells.csv", "x1,x2,u\n0.5,0.5,-0.03\n0.2,0.4,-0.026\n")
    line = "infer --case obstacle-height-2 --measurements wells.csv --cells 4"
    assert "--noise SIZE" in cli(line, status=2).err
    Path("runs/posteriors/wells-1").mkdir(parents=True)
    said = cli(line, "--noise", 0.002).out
    assert "R-hat 1.0" in said and "read from wells.csv: 2." in said and "grid's own error" in said
    folder = Path("runs/posteriors/wells-2")
    draws = xarray.load_dataset(folder / "draws.nc")["y"]
    # This is how ArviZ opens a file.
    with xarray.open_datatree(folder / "draws.nc") as tree:
        assert tree["posterior"]["y"].equals(draws) and draws.dims[:2] == ("chain", "draw")
    # The centre touches the obstacle, whose height is -0.035 + 0.01 y[1].
    assert float(draws.sel(parameter=1).mean()) == pytest.approx(0.5, abs=0.15)
    assert (folder / "posterior.png").read_bytes().startswith(b"\x89PNG")
    assert "not empty" in cli(line, "--noise", 0.002, "--to", folder, status=2).err
