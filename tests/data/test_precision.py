"""Data keeps its digits, whatever the units and the zero of u."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray

import bench_pde
from bench_pde import UsageError
from bench_pde.data.precision import float32_spoils
from support import records, skfem_solve, tiny_suite, write

SITE = """
import os
import numpy as np
from bench_pde import Equation, Problem

class Site(Problem):
    standard_p = (2,)
    equation = Equation(source={unit}, boundary={sides})

    def coefficient(self, y, cells):
        x = np.linspace(0, 1, cells + 1)
        return np.exp({variation} * np.add.outer(y[0] * x, y[1] * x))
"""
SIDES = ("left", "right", "bottom", "top")


def site(offset=0, unit=1, variation=0.3, more=""):
    text = SITE.format(unit=unit, sides=dict.fromkeys(SIDES, offset), variation=variation)
    return bench_pde.get_case("site-2", [write("site.py", text + more)])


@pytest.mark.parametrize(
    ("offset", "unit", "variation"),
    [
        (0, 1, 0.3),
        (101325, 1, 0.3),
        (-273.15, 1, 0.3),
        (0, 1e41, 0.3),
        (0, 1e-45, 0.3),
        (0, 1, 1e-5),
    ],
)
def test_training_data_holds_what_differs_between_samples(offset, unit, variation):
    case = site(offset, unit, variation)
    data = bench_pde.load_dataset(case, "train", suite="smoke").isel(sample=slice(4))
    truth = np.array([*map(skfem_solve, data.kappa.values)])
    tensors = bench_pde.torch_dataset(case, "train", suite="smoke")
    for u in (data.u.values, np.concatenate([tensors[k]["u"].numpy() for k in range(4)])):
        error = np.abs((u.astype(float) - offset) / unit - truth).max()
        assert error < 1e-4 * np.ptp(truth, axis=0).max()
    assert (data.u.dtype == np.float32) == ((offset, unit, variation) == (0, 1, 0.3))


@pytest.mark.parametrize("unit", [1e-45, 1e45])
def test_scores_do_not_depend_on_the_units_of_u(unit):
    scores = []
    for factor in (1, unit):
        case = site(unit=factor)
        u = bench_pde.load_dataset(case, suite="smoke").u.values
        scores.append(bench_pde.evaluate(1.01 * u, suite="smoke", case=case))
    assert scores[1] == pytest.approx(scores[0], rel=1e-6)


def test_a_model_beats_the_mean_wherever_the_zero_of_u_lies(cli):
    site(101325)
    cli("run --suite smoke --case site.py --model mean --model polynomial-chaos")
    mean, model = (records()["site-2", name, 0] for name in ("mean", "polynomial-chaos"))
    assert model["metrics"]["mrh1"] < 1e-5 * mean["metrics"]["mrh1"]


def test_a_poor_prediction_about_a_large_value_is_not_taken_for_the_truth():
    where = {"suite": "smoke", "case": site(1e7)}
    u = bench_pde.load_dataset(**where).u.values
    record = bench_pde.score(np.broadcast_to(u.mean(0), u.shape), name="mean", **where)
    assert record.metrics.mrl2 < 1e-8 and not record.disqualified
    with pytest.warns(UserWarning, match="may be the test solutions"):
        assert bench_pde.score(np.nextafter(u, 0), name="copy", **where).disqualified


@pytest.mark.parametrize(
    ("kind", "read"), [("npz", np.load), ("nc", xarray.load_dataset), ("mat", scipy.io.loadmat)]
)
def test_exports_and_imports_keep_all_digits(kind, read):
    path = bench_pde.export(f"site.{kind}", suite="smoke", case=site(101325), split="train")
    arrays = read(path)
    truth = skfem_solve(np.asarray(arrays["kappa"][0]))
    assert np.asarray(arrays["u"][0]) - 101325 == pytest.approx(truth, abs=1e-9)
    sample = bench_pde.torch_dataset("again", suite=bench_pde.import_data(path, name="again"))[0]
    truth = skfem_solve(np.asarray(sample["kappa"][0]))
    assert sample["u"][0].numpy() - 101325 == pytest.approx(truth, abs=1e-9)


def test_values_that_a_file_packs_about_a_large_offset_keep_their_digits():
    steps = np.random.default_rng(0).integers(-30000, 30000, (10, 3, 3), np.int16)
    with h5py.File("packed.h5", "w") as file:
        file["kappa"], file["u"] = steps, steps
        file["u"].attrs.update(scale_factor=np.float32(2**-20), add_offset=np.float32(101325))
    data = bench_pde.load_dataset("packed", suite=bench_pde.import_data("packed.h5", name="packed"))
    assert np.array_equal(data.u, 101325 + data.kappa / 2**20)


def test_a_change_of_kappa_is_seen_in_data_about_a_large_value(monkeypatch):
    for variation in (0.3, 0.3001):
        monkeypatch.setenv("VARIATION", str(variation))
        case = site(101325, variation="float(os.environ['VARIATION'])")
        data = bench_pde.load_dataset(case, suite="smoke").isel(sample=0)
        assert data.u.values - 101325 == pytest.approx(skfem_solve(data.kappa.values), abs=1e-9)


@pytest.mark.parametrize(
    ("noise", "cause"),
    [("0.01 * np.random.rand()", "differs from one call"), ("1 / cells", "function of y and x")],
)
def test_a_faulty_obstacle_is_refused_about_a_large_value(noise, cause):
    with pytest.raises(UsageError, match=cause):
        site(101325, more=f"    def obstacle(self, y, cells): return 101324.9 - {noise}")


def test_a_rare_sample_beyond_float32_is_refused_as_such():
    rare = float(site().sample("train", 9)[0])
    case = site(more=f"    def source(self, y, cells): return 1e45 if y[0] == {rare} else 1.0")
    with pytest.raises(UsageError, match="train sample 9 of site-2 is too large for float32"):
        bench_pde.load_dataset(case, "train", suite=tiny_suite())


@pytest.mark.parametrize(
    "name", ["uniform-10", "flow-cell-16", "obstacle-flat-10", "cookie-soft-8"]
)
def test_float32_suits_the_built_in_cases(name):
    case = bench_pde.get_case(name)
    vectors = [case.sample("train", index) for index in range(4)]
    u = [bench_pde.solve(case.coefficient(y, 40), **case.posed(40, y)) for y in vectors]
    assert not float32_spoils(np.array(u))
