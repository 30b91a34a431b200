import json
import os
import runpy
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

import bench_pde
from bench_pde import UsageError, estimate
from bench_pde.data.moments import Moments
from bench_pde.report.pages import render_pages
from bench_pde.results.record import Record
from bench_pde.study_tools import workers
from support import ROOT, write

CELLS = 8
# Kappa depends on x2 alone, so the flux is its mean, and that is a sum of lognormal numbers.
LAYERS = """
import numpy as np
from bench_pde import Equation
from bench_pde import Problem
from bench_pde import energy

class Layers(Problem):
    distribution = "normal"
    equation = Equation(
        source=0.0,
        boundary={"left": 1.0, "right": 0.0, "bottom": "no-flux", "top": "no-flux"},
        quantities={"flux": energy},
    )

    def coefficient(self, y, cells):
        k = np.arange(len(y))
        g = (0.3 * y / (1 + k)) @ np.cos(np.pi * np.outer(k, np.arange(cells + 1) / cells))
        return np.exp(g)[None].repeat(cells + 1, 0)
"""


@pytest.fixture
def layers():
    Path("layers.py").write_text(LAYERS)
    return bench_pde.get_case("layers-4", ["layers.py"])


def true_moments(cells=CELLS):
    k, weights = np.arange(4), np.r_[0.5, np.ones(cells - 1), 0.5] / cells
    modes = (0.3 / (1 + k))[:, None] * np.cos(np.pi * np.outer(k, np.arange(cells + 1) / cells))
    covariance = modes.T @ modes
    means = weights * np.exp(np.diag(covariance) / 2)
    return means.sum(), means @ np.expm1(covariance) @ means


def biased(kappa, y):
    """Its flux is 44 % too large, and more so for some y."""
    slope = 1.2 + 0.02 * y[:, 1, None, None] ** 2
    return slope * np.linspace(1, 0, kappa.shape[1])[:, None] * np.ones_like(kappa)


@pytest.mark.parametrize(
    ("method", "model", "tolerance"),
    [("mc", None, 0.015), ("qmc", None, 0.004), ("mlmc", None, 0.015), ("mc", biased, 0.03)],
)
def test_the_stated_error_is_the_true_one_over_a_hundred_seeds(layers, method, model, tolerance):
    cells = 16 if method == "mlmc" else CELLS
    options = {"cells": cells, "tolerance": tolerance, "method": method, "model": model}
    results = [estimate(layers, "flux", seed=seed, workers=1, **options) for seed in range(100)]
    mean, variance = true_moments(cells)
    error = np.sqrt(np.mean([(one.mean - mean) ** 2 for one in results]))
    # What its samples may have missed is most of qmc's error, and here they miss nothing.
    assert (
        (0.5 if method == "qmc" else 0.75)
        < error / np.mean([one.standard_error for one in results])
        < 1.25
    )
    assert all(one.standard_error <= tolerance * one.mean for one in results)
    assert np.mean([one.variance for one in results]) == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize(
    ("quantity", "way"),
    [
        ("skewed", "qmc"),
        ("skewed", "wrong tails, mc"),
        ("event of 2 %", "mc"),
        ("event of 2 %", "mlmc"),
    ],
)
def test_error_bars_cover_rare_events_and_tails(tmp_path, quantity, way):
    distances = runpy.run_path(str(ROOT / "profiling/error_bars.py"))["distances"]
    found = distances(tmp_path, quantity, way, 25)
    assert (found > 2).sum() <= 3 and (found > 3).sum() <= 1 and np.median(found) > 0.2


def test_levels_are_chosen_by_what_they_save():
    found = estimate("flow-cell-256", "flux", cells=80, tolerance=4e-3, workers=1)
    counts = [*found.samples.values()]
    assert len(counts) > 1 and counts == sorted(counts)
    assert counts[0] < found.variance / found.standard_error**2 / 5


def test_a_seed_gives_one_result_on_any_number_of_cores(layers, monkeypatch):
    options = {"quantity": lambda u, kappa: kappa.max(), "cells": CELLS, "tolerance": 5e-3}
    alone = estimate(layers, workers=1, **options)
    assert estimate(layers, seed=1, **options).mean != alone.mean
    monkeypatch.setattr(workers, "WORTHWHILE_SECONDS", 0)
    assert estimate(layers, workers=2, **options) == alone
    lock = threading.Lock()
    options["quantity"] = lambda u, kappa: kappa.max() + lock.locked()
    assert estimate(layers, workers=2, **options) == alone


def test_its_samples_are_none_of_the_datas():
    case, seen = bench_pde.get_case("uniform-10"), []
    estimate(case, cells=4, tolerance=0.1, model=lambda kappa, y: seen.extend(y[:, 0]) or kappa)
    splits = ("train", "validation", "test")
    assert seen and not set(seen) & {case.sample(s, k)[0] for s in splits for k in range(200)}


@pytest.mark.parametrize("method", ["mc", "qmc", "mlmc"])
@pytest.mark.parametrize("offset", [0, 0.01])
def test_an_expectation_near_zero_is_refused_unless_the_tolerance_is_absolute(
    layers, method, offset
):
    def centred(u, kappa):
        return np.log(kappa[0, 0]) + offset

    with pytest.raises(UsageError, match=r"near zero.*absolute tolerance"):
        estimate(layers, centred, cells=CELLS, method=method)
    found = estimate(layers, centred, cells=CELLS, method=method, absolute_tolerance=0.02)
    assert abs(found.mean - offset) < 4 * found.standard_error <= 0.08


def test_a_rare_event_is_not_taken_for_a_constant(layers):
    def is_usual(u, kappa):
        return kappa[0, 0] < 2.5

    found = estimate(layers, is_usual, cells=4, tolerance=1e-3, method="mc")
    assert found.mean == pytest.approx(0.99477, abs=4e-3) and found.mean < 1
    for value in (0, 0.1):
        with pytest.raises(UsageError, match=f"is {value} in all of .* error is unknown"):
            estimate(layers, lambda u, kappa, value=value: value, cells=4)


def test_a_heavy_tail_is_not_taken_for_a_mean_near_zero(layers):
    with pytest.raises(UsageError, match=r"varies by .* more than the limit"):
        estimate(layers, lambda u, kappa: kappa[0, 0] ** 12 - 1, cells=4, tolerance=1e-6)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_change_nothing(layers, unit):
    def found(unit):
        goal = {"absolute_tolerance": 0.005 * unit, "cells": 4}
        return estimate(layers, lambda u, kappa: unit * (kappa[0, 0] > 2.2), **goal)

    assert found(unit).standard_error / unit == pytest.approx(found(1).standard_error)
    assert estimate(layers, cells=4, absolute_tolerance=1e300).mean == pytest.approx(0.5)


def test_it_states_the_grids_own_error():
    """For kappa near 1, the integral of u is near 0.03514, which 8 cells miss by 5 %."""
    coarse, fine = (estimate("uniform-1", cells=n, tolerance=1e-3, workers=1) for n in (8, 64))
    missed = fine.mean - coarse.mean
    assert 10 * coarse.standard_error < missed < coarse.grid_error < 4 * missed
    assert fine.grid_error < coarse.grid_error / 30


def test_a_quantity_need_not_work_on_coarse_grids(layers):
    found = estimate(layers, lambda u, kappa: kappa[12, 12], cells=16, tolerance=0.05)
    assert [*found.samples] == ["16 cells"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantity": lambda u, kappa: np.log(kappa[0, 0] - 1)}, "is nan .* must be finite"),
        ({"quantity": lambda u, kappa: u}, "one real number"),
        ({"quantity": lambda u: 1}, "fails on 8 cells: TypeError"),
        ({"quantity": "flow"}, "flux"),
        ({"method": "mcmc"}, "mlmc"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"cells": 1}, "cells must be from 2"),
        ({"model": "fno"}, "load_model"),
        ({"model": lambda kappa, y: y}, "must return u of shape"),
    ],
)
def test_a_mistake_is_named(layers, options, message):
    with pytest.raises(UsageError, match=message):
        estimate(layers, **{"cells": CELLS} | options)


def test_long_work_is_announced_and_an_interrupt_gives_what_is_known(layers, capsys):
    calls = iter(range(3000, -1, -1))

    def flux(u, kappa):
        if not next(calls):
            raise KeyboardInterrupt
        return bench_pde.energy(u, kappa)

    with pytest.warns(UserWarning, match="interrupted"):
        found = estimate(layers, flux, cells=CELLS, tolerance=1e-5, method="mc", workers=1)
    assert found.is_interrupted and 1e-3 < found.standard_error < 0.02
    assert abs(found.mean - true_moments()[0]) < 4 * found.standard_error
    assert "needs about" in capsys.readouterr().out


def test_the_command_prints_what_is_known_when_it_is_stopped(cli):
    Path("stops.py").write_text(
        LAYERS.replace("        k = np", "        stop()\n        k = np")
        + "import os, itertools\ncalls = itertools.count()\n"
        + f"def stop():\n    if next(calls) == 500: os.kill({os.getpid()}, {signal.SIGINT.value})\n"
    )
    line = "estimate --case stops-4 --problem stops.py --quantity flux --cells 8 --workers 1"
    with pytest.warns(UserWarning, match="interrupted"):
        assert "standard error" in cli(line, "--tolerance", 1e-5, status=130).out


@given(st.lists(st.integers(1, 9), min_size=1, max_size=6), st.sampled_from([0, 1e8]))
def test_the_moments_of_parts_add_up_to_those_of_the_whole(sizes, offset):
    values = offset + np.random.default_rng(0).standard_normal((sum(sizes) + 1, 2))
    total = sum(map(Moments.of, np.split(values, np.cumsum(sizes))), Moments())
    np.testing.assert_allclose(total.mean, values.mean(0), atol=1e-12)
    np.testing.assert_allclose(total.variance, values.var(0, ddof=1), rtol=1e-6)


def test_a_record_states_the_errors_of_statistics():
    data = bench_pde.load_dataset("cookie-soft-8", "test", suite="smoke")
    u = data["u"].to_numpy()
    bench_pde.score(1.1 * u, suite="smoke", case="cookie-soft-8", name="scaled")
    (row,) = bench_pde.load_results("runs").to_dict("records")
    centre = bench_pde.get_case("cookie-soft-8").equation.quantities["centre"]
    values = np.array([centre(one, None) for one in u])
    expected = {
        "mean_field_h1": 0.1,
        "variance_field_l2": 0.21,
        "centre_bias": 0.1 * values.mean(),
        "centre_variance": values.var(ddof=1),
        "centre_error_variance": 0.01 * values.var(ddof=1),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)


def test_a_suite_prices_its_models_once_and_its_page_says_who_wins(cli):
    Path("priced.toml").write_text(
        'extends = "smoke"\ncases = ["cookie-soft-8"]\nmodels = ["multigrid", "reduced-basis"]\n'
        "[estimates]\ntolerances = [1e-2, 1e-4]\nmax_solves = 500\n"
    )
    assert cli("run --suite priced.toml").out.count("measured the cost of its means") == 2
    assert "measured the cost of its" not in cli("run --suite priced.toml").out
    path = next(Path("runs/results").rglob("multigrid/seed-0.json"))
    record = json.loads(path.read_text())
    plain = [one for one in record["statistics"]["estimates"] if one["method"] == "mc"]
    centre = record["statistics"]["quantities"]["centre"]
    assert [one["is_projected"] for one in plain] == [False, True]
    assert 1 / 3 < plain[1]["solves"] / (centre["variance"] / (1e-4 * centre["mean"]) ** 2) < 3
    page = Path("runs/suite-priced.md").read_text()
    assert all(text in page for text in ("quasi-Monte Carlo", "≈", "The cost of estimating a mean"))
    # Who wins in this run depends on times, so each verdict is read from costs that decide it.
    for solves, verdict in ((1e-3, "1 of 1."), (1e12, "0 of 1.")):
        decided = json.loads(next(Path("runs/results").rglob("reduced-basis/*.json")).read_text())
        for cost in decided["statistics"]["estimates"]:
            cost |= {"solves": solves, "outlay": 0}
        page = render_pages([Record(**record), Record(**decided)])["suite-priced.md"]
        assert f"makes a Monte Carlo estimate cheaper**: {verdict}" in page
        assert ("reduced-basis is cheapest" in page) == (solves < 1)
    assert Path("runs/plots/priced/cookie-soft-8+prices.svg").exists()

    model = bench_pde.load_model("runs", "reduced-basis", "cookie-soft-8")
    found = estimate("cookie-soft-8", "centre", tolerance=5e-3, model=model)
    assert [*found.samples] == ["20 cells, correcting reduced-basis", "reduced-basis"]
    line = "estimate --case cookie-soft-8 --quantity centre --tolerance 5e-3 --model reduced-basis"
    assert f"{found.mean:.4g}"[:-1] in cli(line).out
    with pytest.raises(UsageError, match="trained on 20 cells"):
        estimate("cookie-soft-8", cells=40, model=model)
    with pytest.raises(UsageError, match="trained on cookie-soft-8"):
        estimate("uniform-10", model=model)

    record["statistics"]["quantities"]["centre"]["bias"] = 0.01 * centre["mean"]
    path.write_text(json.dumps(record))
    assert "centre_bias" in cli("verify runs --model multigrid", status=1).out


def test_a_cases_own_quantity_reaches_other_processes(monkeypatch):
    options = {"cells": 10, "tolerance": 5e-3, "method": "mc"}
    alone = estimate("cookie-soft-8", "centre", workers=1, **options)
    monkeypatch.setattr(workers, "WORTHWHILE_SECONDS", 0)
    there, evaluate = [], workers.Workers._evaluate_there
    monkeypatch.setattr(
        workers.Workers, "_evaluate_there", lambda *a: there.append(1) or evaluate(*a)
    )
    for quantity in ("centre", bench_pde.get_case("cookie-soft-8").equation.quantities["centre"]):
        assert estimate("cookie-soft-8", quantity, workers=2, **options) == alone
    assert there


def test_the_problem_that_is_named_is_the_one_solved_with_a_model_too(cli):
    text = """
        import numpy as np, bench_pde
        class Own(bench_pde.Problem):
            standard_p = (1,)
            def coefficient(self, y, cells): return np.full((cells + 1,) * 2, {} * (2 + y[0]))
    """
    cli(f"run --suite smoke --model mean --case {write('own.py', text.format(1))}")
    means = []
    for scale, case in ((1, "own.py"), (10, "own.py"), (10, "own-1 --problem own.py")):
        write("own.py", text.format(scale))
        said = cli(f"estimate --case {case} --model mean --tolerance 0.02 --workers 1").out
        means.append(scale * float(said.split()[5].rstrip(",")))
    # The mean of 1 / (2 + y) is ln(3) / 2, and the integral of u for kappa = 1 is 0.0351.
    assert means == pytest.approx([0.0351 * np.log(3) / 2] * 3, rel=0.08)
