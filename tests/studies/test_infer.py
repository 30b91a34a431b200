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
from bench_pde.studies import workers
from bench_pde.studies.approximations import level
from bench_pde.studies.posteriors import chains, request
from bench_pde.studies.posteriors.likelihood import Block, Likelihood
from bench_pde.studies.posteriors.measurements import Measurements, read_measurements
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
    posed, z = Likelihood(case, given, (level(20),)), np.sin(np.arange(1.0, case.p + 1))[None]
    above, below = (
        np.square(posed.evaluate(Block(0, z + step * np.eye(case.p))).residuals).sum(1) / 2
        for step in (1e-4, -1e-4)
    )
    expected = (above - below) / 2e-4
    found = posed.evaluate(Block(0, z, with_gradient=True)).gradient[0]
    np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())


def test_two_modes_get_their_weights_even_if_the_model_knows_one():
    write(
        "even.py",
        """
        import numpy as np
        import bench_pde

        class Even(bench_pde.Problem):
            def coefficient(self, y, cells):
                return np.full((cells + 1, cells + 1), 1 + y[0] ** 2 * (4 if y[0] < 0 else 1))
        """,
    )
    unit = bench_pde.solve(np.ones((9, 9)))

    def one_sided(kappa, y):
        return unit / (1 + y.clip(0)[:, :, None] ** 2)

    case = bench_pde.get_case("even-1", ["even.py"])
    for model in (None, one_sided):
        found = infer(case, [(0.5, 0.5)], [unit[4, 4] / 1.49], 3e-4, cells=8, model=model)
        # The mode at -0.35 is half as wide as that at 0.7.
        assert np.mean(found.y < 0) == pytest.approx(1 / 3, abs=0.05)


def test_the_solver_takes_over_from_a_model_that_gives_nan(truth, capsys):
    found = truth.infer(model=lambda kappa, y: np.where(y[:, :1, None] > 0, np.nan, kappa))
    assert not found.used_model and truth.distances(found).max() < 3.5
    assert "The solver starts again" in capsys.readouterr().out


def test_a_seed_decides_the_draws_on_any_number_of_cores(truth, monkeypatch):
    monkeypatch.setattr(chains, "BLOCK_SECONDS", 4e-4)
    alone, other = truth.infer(), truth.infer(seed=1)
    monkeypatch.setattr(workers, "WORTHWHILE_SECONDS", 0)
    assert np.array_equal(truth.infer(workers=2).y, alone.y)
    assert not np.array_equal(other.mean, alone.mean)
    y = alone.to_xarray()["y"].transpose("chain", "draw", "parameter").to_numpy()
    assert array_stats.ess(y, 0, 1).min() == alone.effective_samples


def test_measurements_that_no_field_explains_are_named(truth):
    values = truth.values + np.array([0, 0, 0, 0.05])
    with pytest.warns(UserWarning, match=r"no field of .* at \(0.5, 0.5\)"):
        found = infer(truth.case, QUADRATURE["NODES"] / 8, values, 0.004, cells=8)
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


@pytest.mark.parametrize(
    "text",
    [
        "x1,x2,u\n0.25,0.5,-1.5e-2\n1,0,3\n",
        "Wells, 2026\n\nName;U (m);X₂;x_1\nA;-0,015;0,5;0,25\n;;;\nB;3;0;1\n",
        '"x","y","value"\r\n"0,25","0,5","\N{MINUS SIGN}0,015"\r\n1,0,3,\r\n',
        "# x1 x2 u\n 0.25   0.5  -.015\n# repeated\n1 0 3",
        "0.25\t0.5\t-0.015\n1\t0\t3\n",
    ],
)
def test_a_table_is_read_as_people_save_it(text):
    Path("m.csv").write_bytes(text.encode("utf-16"))
    found = {name: column.tolist() for name, column in read_measurements(Path("m.csv")).items()}
    assert found == {"x1": [0.25, 1], "x2": [0.5, 0], "u": [-0.015, 3]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,head\n1,1,1", "needs a header"),
        ("x1,x2,u\n", "no measurements"),
        ("x1,x2,u,u\n1,1,1,1", "a column twice"),
        ("x1,x2,u\n0,5,0,5,1", "line 2: 5 cells"),
        ("x1,x2,u\n1,1,1\n1,1,NaN", "line 3: u must be a number, not 'NaN'"),
        ("x1,x2,u\n1,1,1\n#REF!,1,1", "line 3: x1 must be a number"),
        ("x1;x2;u\n0.5;0.5;1,234", "another decimal mark"),
    ],
)
def test_a_table_that_is_unclear_is_refused(text, message):
    with pytest.raises(UsageError, match=message):
        read_measurements(write("m.csv", text))


def test_the_command_writes_draws_and_a_picture_and_overwrites_nothing(cli):
    write("wells.csv", "x1,x2,u\n0.5,0.5,-0.03\n0.2,0.4,-0.026\n")
    line = "infer --case obstacle-height-2 --measurements wells.csv --cells 4"
    assert "--noise SIZE" in cli(line, status=2).err
    Path("runs/posteriors/wells-1").mkdir(parents=True)
    assert "R-hat 1.0" in cli(line, "--noise", 0.002).out
    folder = Path("runs/posteriors/wells-2")
    draws = xarray.load_dataset(folder / "draws.nc")["y"]
    # The centre touches the obstacle, whose height is -0.035 + 0.01 y[1].
    assert float(draws.sel(parameter=1).mean()) == pytest.approx(0.5, abs=0.15)
    assert (folder / "posterior.png").read_bytes().startswith(b"\x89PNG")
    assert "not empty" in cli(line, "--noise", 0.002, "--to", folder, status=2).err
