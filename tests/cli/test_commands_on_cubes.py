"""The commands and the public functions on a tiny cube. The tests share one run."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from scipy.io import loadmat

import bench_pde
from bench_pde import UsageError
from bench_pde.results.saved.pictures import draw_fields
from bench_pde.results.saved.slices import slices_of
from bench_pde.results.saved.spectra import spectrum
from support import write

CASE = "lognormal-rough-3d-27"
SUITE = f"""
cells = 4
reference_cells = 8
cases = ["{CASE}"]
models = ["local.py"]
threads = 1
samples = {{ train = 8, validation = 2, test = 5 }}
scaling = {{ train_samples = [4] }}
transfers.finer.factor = 2
"""
NETWORK = """
import torch
import bench_pde

class Local(bench_pde.TorchBaseline):
    dimensions = (3,)

    class Options(bench_pde.TorchBaseline.Options):
        epochs: int = 2

    def network(self):
        return torch.nn.Conv3d(1, 1, 3, padding=1)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cube")
    write(folder / "local.py", NETWORK)
    bench_pde.run(write(folder / "tiny.toml", SUITE), out=folder / "runs")
    return folder


@pytest.fixture(scope="module")
def place(folder):
    return {"suite": folder / "tiny.toml", "case": CASE}


@pytest.fixture(scope="module")
def test(place):
    return bench_pde.load_dataset(**place).load()


@pytest.fixture(scope="module")
def model(folder):
    return bench_pde.load_model(folder / "runs", "local", CASE)


def test_the_records_of_a_run_and_its_studies_verify(cli, folder):
    assert "2 verified, 0 failed" in cli("verify", folder / "runs").out
    table = bench_pde.load_results(folder / "runs")
    assert table.dimension.tolist() == [3, 3] and table.mrh1_to_finer.notna().sum() == 1
    assert "each side of a cube (125 nodes)" in (folder / "runs/README.md").read_text("utf-8")


def test_exported_samples_solve_the_equation_and_can_be_imported(cli, place, test):
    assert test.u.dims == ("sample", "x1", "x2", "x3")
    np.testing.assert_allclose(test.u[3], bench_pde.solve(test.kappa[3], dimension=3), atol=1e-10)
    for suffix, read in {"npz": np.load, "mat": loadmat, "nc": xarray.load_dataset}.items():
        arrays = read(bench_pde.export(f"test.{suffix}", **place))
        assert np.array_equal(arrays["u"], test.u) and np.array_equal(arrays["kappa"], test.kappa)
    assert "5 x 5 x 5 nodes" in cli("import test.nc --name again --dimension 3").out
    item = bench_pde.torch_dataset(**place)[3]
    assert np.array_equal(item["u"], test.u.values[3:4].astype(np.float32))


def test_a_loaded_model_gives_its_score_in_any_layout(model, place, test):
    u = model(kappa=test.kappa.values)
    assert np.allclose(model(y=test.y.values[2]), u[2], atol=1e-7)
    for layout in (u, u[:, None], u.reshape(5, -1), u[:, 1:-1, 1:-1, 1:-1], list(u)):
        assert bench_pde.evaluate(layout, **place) == pytest.approx(model.record.scores, rel=1e-5)


def test_a_loaded_model_takes_its_scored_grids_and_refuses_squares(model):
    assert model(kappa=np.ones((9, 9, 9))).shape == (9, 9, 9)
    for shape in [(5, 5), (4, 5, 5), (7, 7, 7)]:
        with pytest.raises(UsageError, match=r"trained on 5 x 5 x 5 nodes.* on 9 x 9 x 9"):
            model(kappa=np.ones(shape))


@pytest.mark.parametrize("name", ["kappa", "y"])
def test_a_loaded_models_derivative_is_its_difference_quotient(model, test, name):
    at = test[name].values[0]
    direction = 0.01 * np.random.default_rng(0).normal(size=at.shape)
    tensor = torch.tensor(at, requires_grad=True)
    model(**{name: tensor})[1, 2, 3].backward()
    quotient = (model(**{name: at + direction}) - model(**{name: at - direction}))[1, 2, 3] / 2
    assert np.vdot(tensor.grad.numpy(), direction) == pytest.approx(quotient, rel=0.02)


def test_predictions_of_the_wrong_dimension_are_refused(place, test):
    with pytest.raises(
        UsageError, match="fields in 2 dimensions, but the test split has them in 3"
    ):
        bench_pde.evaluate(test.u.values[..., 2], **place)
    with pytest.raises(
        UsageError, match="fields in 3 dimensions, but the test split has them in 2"
    ):
        bench_pde.evaluate(np.ones((12, 21, 21, 21)), suite="smoke", case="uniform-10")


@pytest.mark.parametrize("order", [*itertools.permutations((1, 2, 3))][1:])
def test_predictions_with_their_axes_in_another_order_get_no_rank(place, test, order):
    with pytest.warns(UserWarning, match="would score far better"):
        record = bench_pde.score(1.001 * test.u.values.transpose(0, *order), name="m", **place)
    assert (record.disqualified, record.dimension) == ("looks transposed or flipped", 3)


def test_plot_draws_a_cube(cli, folder):
    suite, out = folder / "tiny.toml", folder / "runs"
    cli(f"plot --case {CASE} --model local --format svg --to . --suite", suite, "--out", out)
    text = Path("fields.svg").read_text("utf-8")
    assert [text.count(f"x{axis} = ") for axis in "₁₂₃"] == [4, 4, 4]
    assert "waves across the cube" in Path("spectrum.svg").read_text("utf-8")


def test_each_slice_shows_the_values_at_the_place_that_its_labels_name():
    x = np.indices((9, 9, 9)) / 8
    field = x[0] + 10 * x[1] + 100 * x[2]
    ball = np.linalg.norm(x.T - [0.25, 0.75, 0.375], axis=-1).T < 0.15
    figure = draw_fields({}, field, {}, "", slices_of(ball.astype(float)))
    weights = {"$x_1$": 1, "$x_2$": 10, "$x_3$": 100}
    corners = {"x₃ = 0.375": 37.5, "x₂ = 0.75": 7.5, "x₁ = 0.25": 0.25}
    for panel in (panel for panel in figure.axes if panel.images):
        (image,) = panel.images
        up, across = np.indices((9, 9)) / 8
        expected = weights[panel.get_xlabel()] * across + weights[panel.get_ylabel()] * up
        assert image.origin == "lower"
        assert np.allclose(
            image.get_array(), expected + corners.pop(panel.get_title().split("\n")[1])
        )
    assert not corners


def test_a_wave_along_the_third_axis_has_its_frequency():
    wave = np.sqrt(2) * np.cos(2 * np.pi * 3 * np.indices((9, 9, 9))[2] / 8)
    assert np.allclose(spectrum(wave[None]), np.eye(8)[3])


def test_estimates_agree_with_the_mean_of_plain_solves(model):
    case = bench_pde.get_case(CASE)
    solutions = case.solve(np.random.default_rng(0).normal(size=(400, 27)), 8)
    values = [bench_pde.integral(u, dimension=3) for u in solutions]
    result = bench_pde.estimate(case, cells=8, tolerance=0.01, workers=1)
    assert abs(result.mean - np.mean(values)) < 4 * np.hypot(
        result.standard_error, np.std(values) / 20
    )
    plain, helped = (
        bench_pde.estimate(CASE, cells=4, tolerance=0.02, workers=1, model=m) for m in (None, model)
    )
    assert abs(plain.mean - helped.mean) < 4 * np.hypot(plain.standard_error, helped.standard_error)


def test_what_cubes_lack_is_refused_by_name_before_any_work(cli):
    write("wells.csv", "x1,x2,x3,u\n0.5,0.5,0.5,0.1\n")
    refused = cli(f"infer --case {CASE} --measurements wells.csv --noise 0.1", status=2)
    assert "infer is not supported on a cube" in refused.err
    plain = SUITE.replace("local.py", "mean")
    for more, message in {
        "posteriors.tasks = 1": "[posteriors] is not supported on a cube",
        'transfers.flat.case = "uniform-10"': "a model keeps its dimension",
    }.items():
        assert message in cli("run --suite", write("s.toml", plain + more), status=2).err
    assert not Path("runs/results").exists()


@pytest.mark.parametrize(("dimensions", "passes_on_square"), [("(3,)", False), ("(2, 3)", True)])
def test_check_tries_a_model_in_each_of_its_dimensions(cli, dimensions, passes_on_square):
    write(
        "flat.py",
        f"""
        import numpy as np
        import bench_pde

        class Flat(bench_pde.Baseline):
            dimensions, stochastic = {dimensions}, False

            class Options(bench_pde.Baseline.Options):
                train_samples: int = 1
                validation_samples: int = 0

            def fit(self, train, validation):
                pass

            def predict(self, y, kappa):
                return np.ones((len(y), 21, 21))
        """,
    )
    lines = cli("check flat.py", status=1).out.splitlines()
    assert lines[-1].startswith("FAILED  predicts the right shape, on a cube")
    assert ("ok      reloads in a new process" in lines) == passes_on_square
