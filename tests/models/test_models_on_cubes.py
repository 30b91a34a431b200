"""The models that declare three dimensions learn on cubes, and all others are not applicable."""

import numpy as np
import pytest
import torch

import bench_pde
from bench_pde import NotApplicable, UsageError
from bench_pde.data.generated import Generated
from bench_pde.data.samples import Samples
from bench_pde.data.suites import load_suite
from bench_pde.models.entries import find_entry
from bench_pde.models.equation_rules import equation_use_checked
from bench_pde.models.predictions import checked_prediction
from bench_pde.nn import convolution, residual, squared_h1_norm
from bench_pde.system.plugins.loading import load
from support import write

CELLS, COUNT = 6, 12
CASE = "cookie-fixed-3d-1"
SHORT = {"epochs": 5, "batch_size": 2, "validate_every": 5, "learning_rate": 2e-2}
SHORT_SOAP = SHORT | {"optimiser": "soap", "channels": 4}
STAGES = {"coarse_cells": 3, "unets": 1, "fine_channels": 8, "fine_layers": 1, "fine_steps": 40}
STAGES |= {"fine_learning_rate": 2e-2}
FLOW = """\
import numpy as np
import bench_pde

class Flow(bench_pde.Problem):
    dimension = 3
    equation = bench_pde.Equation(boundary={"left": 1.0, "top": "no-flux", "front": "no-flux"})

    def coefficient(self, y, cells):
        x1, x2, x3 = np.indices((cells + 1,) * 3) / cells
        return np.exp(y[0] * x1 * x3 + y[1] * np.sin(3 * x2))
"""
MODELS = [
    ("polynomial-chaos", {}),
    ("pod-nn", {"epochs": 2}),
    ("reduced-basis", {}),
    ("pca-net", SHORT | {"kappa_modes": 2, "modes": 4}),
    ("unet", SHORT_SOAP),
    ("fno", SHORT_SOAP | {"modes": 4, "layers": 1}),
    ("mlnet", SHORT_SOAP | {"unets": [1, 1], "coordinates": True}),
    ("unetseq", SHORT_SOAP | {"initialisation": "he", "coordinates": True}),
    ("mlnet-compact", SHORT_SOAP | STAGES),
    ("mlnet-compact", SHORT_SOAP | STAGES | {"kappa_means": True, "symmetric": True, "crop": 3}),
]


class Own(bench_pde.TorchBaseline):
    dimensions = (2, 3)
    side_multiple = 4
    channels_last = True

    def network(self):
        return convolution(1, 1, 3, padding=1, dimension=self.task.dimension)


def generated(root, name, cells, count):
    case = bench_pde.get_case(name, [write("flow.py", FLOW)] if name == "flow-2" else [])
    return Generated(root=root, case=case, cells=cells, reference_cells=None, counts=(count,) * 3)


@pytest.fixture(scope="module")
def data(data_dir):
    return generated(data_dir, CASE, CELLS, COUNT)


def built_in(name):
    return load(find_entry(load_suite("smoke"), name).plugin, bench_pde.Baseline)


def fitted(adapter, data, **options):
    model = adapter.create(bench_pde.Task(data.case, data.cells), **options)
    with equation_use_checked(model):
        model.fit(Samples(data.split("train")), Samples(data.split("validation", 4)))
    return model


def error_of(u, split):
    return bench_pde.mean_relative_error(u, split.u[:], dimension=3)


@pytest.mark.parametrize(("name", "options"), MODELS)
def test_a_built_in_beats_the_mean_and_loads_as_it_was_saved(name, options, data, tmp_path):
    model, held_out = fitted(built_in(name), data, **options), data.split("validation", 4)
    inputs = held_out.inputs[:]
    u = model.predict(inputs.y, inputs.kappa)
    mean = fitted(built_in("mean"), data).predict(inputs.y, inputs.kappa)
    assert u.shape == mean.shape == (4, 7, 7, 7)
    assert error_of(u, held_out) < 0.9 * error_of(mean, held_out)
    if model.history and name != "pod-nn":
        best = min(error for _, error in model.history[-5:])
        assert error_of(u, held_out) == pytest.approx(best, rel=1e-3)
    model.save(tmp_path)
    loaded = type(model).create(model.task, **options)
    loaded.load(tmp_path)
    assert np.array_equal(checked_prediction(loaded, inputs), u)
    np.testing.assert_allclose(checked_prediction(loaded, inputs[:1]), u[:1], atol=1e-6)
    assert loaded.estimate_seconds([COUNT] * 2, 4) != 0


@pytest.mark.parametrize("problem", [CASE, "lognormal-3d-2", "flow-2"])
def test_the_reduced_basis_converges_to_the_solver(problem, data_dir):
    data = generated(data_dir, problem, 4, 40)
    test = data.split("test", 3)
    models = (fitted(built_in("reduced-basis"), data, modes=n, kappa_terms=30) for n in (2, 24))
    few, many = (error_of(checked_prediction(model, test.inputs[:]), test) for model in models)
    assert many < min(1e-5, few / 100)


@pytest.mark.parametrize(("name", "options"), [MODELS[6], MODELS[-1]])
def test_a_multilevel_network_keeps_the_dirichlet_values_and_no_others(name, options, data_dir):
    data = generated(data_dir, "flow-2", CELLS, 4)
    u = checked_prediction(fitted(built_in(name), data, **options), data.split("test").inputs[:])
    truth, is_fixed = data.split("test").u[:], data.case.boundary.mask(CELLS)
    np.testing.assert_allclose(u[:, is_fixed], truth[:, is_fixed], atol=1e-6)
    assert u.std(0)[~is_fixed].min() > 0


def test_an_own_network_trains_with_its_own_loss_and_moves_to_a_finer_cube(data):
    class WithLoss(Own):
        def training_loss(self, batch):
            return squared_h1_norm(batch.prediction - batch.u, dimension=self.task.dimension)

    model = fitted(WithLoss, data, **SHORT)
    assert model.history[-1][1] < model.history[0][1]
    finer = model.transferred(bench_pde.Task(data.case, 12))
    assert finer.predict(np.zeros((2, 1)), np.ones((2, 13, 13, 13))).shape == (2, 13, 13, 13)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda batch: squared_h1_norm(batch.prediction - batch.u), "batch of squares"),
        (lambda batch: residual(batch.prediction[0], batch.fields["kappa"][0]), "only on squares"),
    ],
)
def test_a_loss_for_squares_is_refused_on_a_cube(loss, message, data):
    class WithLoss(Own):
        track = "hybrid"

        def training_loss(self, batch):
            return loss(batch).square().mean()

    with pytest.raises(UsageError, match=message):
        fitted(WithLoss, data, **SHORT)
    assert squared_h1_norm(torch.ones(3, 3, 3)).tolist() == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("method", ["__init__", "fit", "predict"])
def test_no_method_of_a_model_reads_one_cube_as_a_batch_of_squares(method, data):
    def forgetful(self, *_):
        bench_pde.squared_norm(np.ones(self.task.grid.shape))

    adapter = type("Model", (bench_pde.Baseline,), {"dimensions": (3,), method: forgetful})
    with pytest.raises(UsageError, match="pass dimension=3"):
        checked_prediction(fitted(adapter, data), data.trial_inputs(1))


@pytest.mark.parametrize("name", ["dimension", "dimensions"])
def test_a_number_in_place_of_the_tuple_of_dimensions_is_refused(name):
    path = write("own.py", f"import bench_pde\nclass Own(bench_pde.Baseline):\n    {name} = 3\n")
    with pytest.raises(UsageError, match=r"Write dimensions = \(3,\)"):
        find_entry(load_suite("smoke"), str(path))


def test_a_built_in_that_does_not_apply_says_why_and_asks_for_no_edit():
    source = "    def source(self, y, cells): return 1 + y[0]\n"
    case = bench_pde.get_case("rain-2", [write("rain.py", FLOW + source)])
    with pytest.raises(NotApplicable, match=r"not read source, .* samples of rain-2$"):
        built_in("reduced-basis").create(bench_pde.Task(case, 4))
    model = built_in("coarse-fe").create(bench_pde.Task(case, 7))
    with pytest.raises(NotApplicable, match="7 cells cannot be divided by 2"):
        checked_prediction(model, case.inputs(np.zeros((1, 2)), 7))


def test_a_model_runs_only_in_the_dimensions_that_its_own_code_declares():
    def flat_network(self):
        return torch.nn.Conv2d(1, 1, 1)

    def dimensions_of(base, **members):
        adapter, found = type("Model", (base,), members), []
        for case in map(bench_pde.get_case, ("uniform-2", CASE)):
            try:
                found.append(adapter.create(bench_pde.Task(case, 4)).task.dimension)
            except NotApplicable as reason:
                assert "dimensions = (2, 3)" in str(reason)
        return found

    unet = built_in("unet")
    assert dimensions_of(bench_pde.TorchBaseline, network=flat_network) == [2]
    assert dimensions_of(built_in("cno")) == [2]
    assert dimensions_of(bench_pde.Baseline, dimensions=(3,)) == [3]
    assert dimensions_of(bench_pde.Baseline, dimensions=[2, 3]) == [2, 3]
    # These may mean something else, such as the widths of layers.
    assert dimensions_of(bench_pde.Baseline, dimensions=[3, 64]) == [2]
    assert dimensions_of(bench_pde.Baseline, dimensions=3) == [2]
    assert dimensions_of(unet, name="renamed") == [2, 3]
    assert dimensions_of(unet, network=flat_network) == [2]
    assert dimensions_of(unet, network=Own.network, dimensions=(2, 3)) == [2, 3]
    assert dimensions_of(Own, network=Own.network) == [2, 3]
