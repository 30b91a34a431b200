import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import bench_pde
from bench_pde import UsageError
from bench_pde.data.suites import Posteriors
from bench_pde.fem.points import Points
from bench_pde.studies.approximations import as_linear
from bench_pde.studies.posteriors.fitness import efficiency
from bench_pde.studies.posteriors.prices import NO_DRAWS, Run, _Task
from support import adapter, records, write

SUITE = """
extends = "smoke"
cells = 8
reference_cells = 16
cases = ["cookie-fixed-4"]
models = ["multigrid", "reduced-basis", "mean", "scaled.py"]
posteriors = {tasks = 1, effective_samples = 100, max_solves = 10000}
"""


def test_efficiency_is_that_of_lognormal_weights():
    gaps = 0.5 * np.random.default_rng(0).standard_normal((10**5, 1))
    found = efficiency(np.sqrt(20 + 2 * gaps), np.full(gaps.shape, 3.0))
    assert found == pytest.approx(math.exp(-0.25), rel=0.01)


def test_any_adapter_gets_a_price_an_efficiency_and_a_jacobian_error(cli):
    adapter("scaled", "return 1.02 * bench_pde.solve_many(kappa)")
    write("asks.toml", SUITE)
    assert "Pricing posteriors for 4 rows" in cli("run --suite asks.toml").out
    found = {model: one["posteriors"]["prices"] for (_, model, _), one in records().items()}
    methods = [price["method"] for price in found["multigrid"]]
    assert methods == ["the solver", "the solver, with its gradient", "4 cells"]
    assert found["multigrid"][2]["jacobian_error"] > 0.1
    (scaled,), (mean,), (basis,) = (found[name] for name in ("scaled", "mean", "reduced-basis"))
    assert scaled["jacobian_error"] == pytest.approx(0.02, rel=1e-3)
    assert scaled["efficiency"][0] < 0.1 and scaled["shifted_efficiency"][0] > 0.95
    assert (mean["jacobian_error"], mean["solves"]) == (1, None)
    assert basis["efficiency"][0] > 0.99 and basis["outlay"] >= 32
    assert "| mean | too poor |" in Path("runs/suite-asks.md").read_text("utf-8")
    assert "Pricing" not in cli("run --suite asks.toml").out


def test_no_price_is_projected_for_a_model_that_its_chains_refuse():
    """Over the solver's draws alone, a constant looks good enough for four parameters."""
    adapter("scaled")
    write("asks.toml", SUITE.replace("effective_samples = 100,", "effective_samples = 100000,"))
    bench_pde.run("asks.toml", ["mean", "reduced-basis"])
    found = {model: one["posteriors"]["prices"][0] for (_, model, _), one in records().items()}
    assert found["mean"]["shifted_efficiency"][0] > 0.005 and found["mean"]["solves"] is None
    assert found["reduced-basis"]["is_projected"] and found["reduced-basis"]["solves"]


def test_chains_without_draws_cost_at_least_the_limit_that_they_reached():
    """A chain that is rescued just before the limit loses the draws of all."""
    plain = Run(30_000, False, 1.01, warm_up=2000, memory=28)
    cut = Run(5e7, True, NO_DRAWS)
    task = SimpleNamespace(plan=Posteriors(), solver_runs=[plain], run=lambda _: cut)
    cheap, dear = (_Task.run_or_projected(task, None, step, 1.0) for step in (0.01, 10))
    assert cheap.is_projected and cheap.solves == 50_000 < dear.solves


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
    assert all(as_linear(one, 4) for one in linear) and not any(as_linear(q, 4) for q in others)
