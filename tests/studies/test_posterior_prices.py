import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde import UsageError
from bench_pde.fem.grid import Grid
from bench_pde.fem.points import Points
from bench_pde.studies.posteriors.fitness import efficiency
from bench_pde.study_tools.approximations import as_linear
from support import FIXTURES, adapter, records, write

SUITE = """
extends = "smoke"
cells = 8
threads = 1
reference_cells = 16
cases = ["cookie-fixed-4"]
models = ["multigrid", "reduced-basis", "mean", "scaled.py"]
posteriors = {tasks = 1, effective_samples = 100, max_solves = 30000}
"""


def test_efficiency_is_that_of_lognormal_weights():
    gaps = 0.5 * np.random.default_rng(0).standard_normal((10**5, 1))
    found = efficiency(np.sqrt(20 + 2 * gaps), np.full(gaps.shape, 3.0))
    assert found == pytest.approx(math.exp(-0.25), rel=0.01)


def test_any_adapter_gets_a_price_an_efficiency_and_a_jacobian_error(cli):
    adapter("scaled", "return 1.02 * bench_pde.solve_many(kappa)")
    write("asks.toml", SUITE)
    assert "Measuring the cost of posteriors for 4 rows" in cli("run --suite asks.toml").out
    found = {model: one["posteriors"]["prices"] for (_, model, _), one in records().items()}
    methods = [price["method"] for price in found["multigrid"]]
    assert methods == ["the solver", "the solver, with its gradient", "4 cells"]
    assert found["multigrid"][2]["jacobian_error"] > 0.1
    (scaled,), (mean,), (basis,) = (found[name] for name in ("scaled", "mean", "reduced-basis"))
    assert scaled["jacobian_error"] == pytest.approx(0.02, rel=1e-3)
    assert scaled["efficiency"][0] < 0.1 and scaled["shifted_efficiency"][0] > 0.95
    assert (mean["jacobian_error"], mean["solves"]) == (1, None)
    assert basis["efficiency"][0] > 0.99 and basis["solves"] > 0
    cost = records()["cookie-fixed-4", "reduced-basis", 0]["cost"]
    data = cost["full_solves_spent"] + cost["validation_samples"]
    training = cost["train_seconds"] / cost["solve_seconds"]
    assert basis["outlay"] == pytest.approx(data + training, rel=1e-3)
    assert "| mean | too inaccurate |" in Path("runs/suite-asks.md").read_text("utf-8")
    assert "Measuring the cost" not in cli("run --suite asks.toml").out


def test_chains_that_reach_the_limit_have_no_cost_and_decide_nothing():
    write("asks.toml", SUITE.replace("samples = 100,", "samples = 100000,").replace("30", "10"))
    adapter("scaled")
    bench_pde.run("asks.toml", ["multigrid", "reduced-basis"])
    solver, basis = (
        records()["cookie-fixed-4", model, 0]["posteriors"]["prices"][0]
        for model in ("multigrid", "reduced-basis")
    )
    assert solver["solves"] is basis["solves"] is None and solver["r_hat"] and basis["r_hat"]
    assert basis["efficiency"] == [] and basis["jacobian_error"] < 0.1
    page = Path("runs/suite-asks.md").read_text("utf-8")
    assert "| the solver | did not converge within the limit |" in page
    assert (
        "Undecided, as no method without a model converged" in page
        and "no model is clearly cheaper" not in page
    )


def test_a_cost_that_an_earlier_release_projected_is_not_shown_and_is_measured_again(cli):
    shutil.copytree(FIXTURES / "1bfa7e0", ".", dirs_exist_ok=True)
    cli("leaderboard board")
    page = Path("board/suite-kept.md").read_text("utf-8")
    assert "did not converge within the limit" in page and "3,700,000" not in page
    said = cli("run --suite kept.toml --model multigrid --out board --data-dir data").out
    assert "0 to run" in said and "Measuring the cost of posteriors for 1 row" in said


def test_linear_outputs_are_those_of_the_field_and_wrong_ones_are_refused():
    wrong = adapter("wrong")
    more = "\n    def linear_outputs(self, observe):\n        return lambda y: y[:, :2]\n"
    wrong.write_text(wrong.read_text() + more)
    names = ["polynomial-chaos", "pod-nn", "reduced-basis"]
    bench_pde.run("smoke", [*names, wrong], "cookie-soft-8")
    points, y = Points(np.array([(0.31, 0.5), (0.6, 0.77)])), np.sin(np.arange(24.0)).reshape(3, 8)
    for name in names:
        model = bench_pde.load_model("runs", name, "cookie-soft-8")
        np.testing.assert_allclose(model.linear_outputs(points)(y), points(model(y=y)), rtol=1e-6)
    with pytest.raises(UsageError, match="linear_outputs of wrong does not give"):
        model = bench_pde.load_model("runs", "wrong", "cookie-soft-8")
        bench_pde.infer("cookie-soft-8", points.x, [1, 1], 1, model=model)


def test_only_a_quantity_that_is_linear_in_u_alone_skips_the_field():
    linear = [bench_pde.integral, lambda u, kappa: u[2, 3] - u[1].sum()]
    others = [bench_pde.energy, lambda u, k: u.max(), lambda u, k: u[1, 1] > 9]
    others += [lambda u, kappa: (u * kappa).sum(), lambda u, kappa: u.sum() + 1]
    assert all(as_linear(quantity, Grid(4)) for quantity in linear)
    assert not any(as_linear(quantity, Grid(4)) for quantity in others)
