"""Models as researchers write them."""

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

import bench_pde
from bench_pde.fem.inputs import Inputs
from bench_pde.models.predictions import checked_prediction
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from support import generated


def fitted(make_network, options=None, **attributes):
    job = select_jobs(Request.of("smoke", "mean", "uniform-10"))[0]
    job.entry.options["validation_samples"] = 12
    adapter = type(
        "Net", (bench_pde.TorchBaseline,), {"network": lambda _: make_network(), **attributes}
    )
    model = adapter.create(
        bench_pde.Task(job.case, 20), **{"epochs": 10, "batch_size": 8} | (options or {})
    )
    model.fit(*job.samples())
    return model


def assert_learns_and_reloads(model, folder):
    assert min(error for _, error in model.history) < 0.95 * model.history[0][1]
    model.save(folder)
    again = type(model).create(model.task, **dict(model.options))
    again.load(folder)
    inputs = generated(folder, "uniform-10", 20, 3).trial_inputs(3).arrays.values()
    assert np.array_equal(again.predict(*inputs), model.predict(*inputs))


def plain():
    return nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.GELU(), nn.Conv2d(8, 1, 3, padding=1))


class BuiltOnFirstCall(nn.Module):
    def forward(self, x):
        if not hasattr(self, "inner"):
            self.inner = plain()
        return self.inner(x)


class OwnAutocast(nn.Sequential):
    def forward(self, x):
        with torch.autocast("cpu"):
            return super().forward(x)


@pytest.mark.parametrize(
    "network",
    [
        lambda: plain().bfloat16(),
        lambda: plain().half(),
        lambda: plain().double(),
        lambda: OwnAutocast(*plain()),
        lambda: nn.Sequential(
            nn.LazyConv2d(8, 3, padding=1), nn.LazyBatchNorm2d(), nn.LazyConv2d(1, 1)
        ),
        BuiltOnFirstCall,
    ],
)
def test_any_float_type_and_lazy_layers_train(network, tmp_path):
    assert_learns_and_reloads(fitted(network), tmp_path)


class Textbook(nn.Module):
    def __init__(self, factor, joins=True):
        super().__init__()
        self.joins, self.last = joins, nn.Conv2d(1, 1, 3, padding=1)
        self.inner = nn.Sequential(nn.MaxPool2d(factor), nn.ConvTranspose2d(1, 1, factor, factor))

    def forward(self, x):
        return self.last(x + self.inner(x) if self.joins else self.inner(x))


@pytest.mark.parametrize(("factor", "joins"), [(2, True), (4, True), (8, False)])
def test_a_network_that_needs_an_even_side_is_told_what_to_declare(factor, joins, tmp_path):
    # 21 nodes are padded to 24 for a multiple of 4 as well as of 8.
    with pytest.raises(bench_pde.UsageError, match=f"side_multiple = {min(factor, 4)}"):
        fitted(lambda: Textbook(factor, joins))
    assert_learns_and_reloads(
        fitted(lambda: Textbook(factor, joins), side_multiple=factor), tmp_path
    )


class FromBoth(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.convolution = nn.Linear(10, 441), nn.Conv2d(1, 1, 1)

    def forward(self, y, kappa):
        return self.linear(y).view_as(kappa) + self.convolution(kappa)


def test_a_network_from_parameters_learns_the_smooth_case(tmp_path):
    model = fitted(
        lambda: nn.Linear(10, 441), {"epochs": 100, "learning_rate": 0.05}, inputs=("y",)
    )
    assert model.history[-1][1] < 0.2 * model.history[0][1]
    assert_learns_and_reloads(model, tmp_path)
    assert_learns_and_reloads(fitted(FromBoth, inputs=("y", "kappa")), tmp_path)
    with pytest.raises(bench_pde.UsageError, match="Did you mean 'kappa'"):
        fitted(plain, inputs=("kapa",))


def test_an_attribute_called_inputs_that_means_something_else_is_refused_by_name():
    with pytest.raises(bench_pde.UsageError, match="If it means something else to your class"):
        fitted(plain, inputs=1)


@pytest.mark.parametrize(
    "form",
    [
        lambda u: u[:, None],
        lambda u: torch.tensor(u[..., None]),
        lambda u: u[:, 1:-1, 1:-1].reshape(len(u), -1),
        lambda u: u.transpose(1, 2, 0),
        list,
        np.ndarray.tolist,
        lambda u: {"pred": u, "loss": 0.1},
    ],
)
@pytest.mark.parametrize("count", [1, 5])
def test_predict_may_return_any_layout(form, count):
    u = np.pad(np.random.default_rng(0).normal(size=(count, 19, 19)), ((0, 0), (1, 1), (1, 1)))
    model = bench_pde.Baseline.create(bench_pde.Task(bench_pde.get_case("uniform-10"), 20))
    model.predict = lambda y, kappa: form(u)
    inputs = Inputs(np.zeros((count, 10)), {"kappa": np.ones_like(u)})
    assert np.array_equal(checked_prediction(model, inputs), u)


def test_parameters_are_counted_however_nested_and_else_unknown():
    def count(**state):
        model = bench_pde.Baseline()
        vars(model).update(state)
        return model.known_parameters()

    x, layer = np.random.default_rng(0).normal(size=(9, 3)), nn.Linear(3, 2)
    # The scaler's mean, variance and scale, and the ridge's weights and intercepts.
    assert count(model=make_pipeline(StandardScaler(), Ridge()).fit(x, x)) == 9 + 9 + 3
    assert (
        count(
            parts={"a": [layer, (np.ones(4), layer)]},
            optimiser=torch.optim.Adam(layer.parameters()),
        )
        == 12
    )
    assert count(forest=RandomForestRegressor(2, random_state=0).fit(x, x)) > 2 * 9
    assert count(_hidden=layer) == 8
    assert count(closure=lambda: x) is None


class Slope(nn.Sequential):
    def forward(self, kappa):
        kappa = kappa.detach().requires_grad_()
        potential = super().forward(kappa).sum()
        return torch.autograd.grad(potential, kappa, create_graph=self.training)[0]


class Squeezed(nn.Sequential):
    def forward(self, x):
        return super().forward(x).squeeze()


@pytest.mark.parametrize("form", [Slope, Squeezed])
def test_a_network_may_differentiate_or_squeeze_in_its_forward_pass(form, tmp_path):
    model = fitted(lambda: form(*plain()), {"train_samples": 41, "epochs": 20})
    assert_learns_and_reloads(model, tmp_path)


@pytest.mark.parametrize("options", [{"train_samples": 41}, {"micro_batch": 1}])
def test_batch_normalisation_trains_on_a_lone_sample(options, tmp_path):
    layers = (nn.Linear(10, 8), nn.BatchNorm1d(8), nn.Linear(8, 441))
    model = fitted(lambda: nn.Sequential(*layers), options | {"learning_rate": 0.02}, inputs=("y",))
    assert_learns_and_reloads(model, tmp_path)


class Graph(nn.Sequential):
    def __init__(self, make_sparse):
        super().__init__(*plain())
        self.register_buffer("neighbours", make_sparse(torch.randn(441, 441).triu(438)))

    def forward(self, kappa):
        spread = torch.sparse.mm(self.neighbours, kappa.flatten(1).T).T
        return super().forward(kappa + spread.view_as(kappa))


class FrozenStatistics(nn.Sequential):
    def train(self, mode=True):
        super().train(mode)

    def to(self, *arguments, **keywords):
        super().to(*arguments, **keywords)


class Annealed(nn.Sequential):
    steps = 0

    def get_extra_state(self):
        return {"steps": self.steps, 2: (np.float32(self.steps), [torch.ones(1)]), "act": abs}

    def set_extra_state(self, state):
        assert state["act"] is abs and state[2][0].dtype == np.float32
        self.steps = state["steps"]

    def forward(self, kappa):
        self.steps += self.training
        return super().forward(kappa) / (1 + 0.1 * self.steps)


def returning(wrap):
    class Wrapped(nn.Sequential):
        def forward(self, kappa):
            return wrap(super().forward(kappa))

    return lambda: Wrapped(*plain())


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize(
    "network",
    [
        lambda: Graph(torch.Tensor.to_sparse),
        lambda: Graph(torch.Tensor.to_sparse_csr),
        lambda: FrozenStatistics(*plain()),
        lambda: Annealed(*plain()),
        returning(lambda u: {"features": u.repeat(1, 2, 1, 1), "out": u, "loss": u.sum()}),
        returning(lambda u: {"aux": 0 * u, "u": u}),
        returning(lambda u: (u, None)),
    ],
)
def test_any_valid_module_trains_saves_and_reloads(network, tmp_path):
    assert_learns_and_reloads(fitted(network, {"epochs": 3, "learning_rate": 0.02}), tmp_path)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda u: {"out": u, "aux": u}, "'out' and 'aux', and each could be the solution"),
        (lambda u: {"out": u[..., 1:]}, r"must return .* returns \{'out': \(1, 1, 21, 20\)\}"),
        (lambda u: (u, u), r"returns \(1, 1, 21, 21\), \(1, 1, 21, 21\)"),
        (lambda u: None, "but it returns None"),
    ],
)
def test_an_output_that_does_not_show_the_solution_is_named(wrap, message):
    with pytest.raises(bench_pde.UsageError, match=message):
        fitted(returning(wrap))


def test_sparse_gradients_are_clipped_and_train(tmp_path):
    class Table(nn.Module):
        def __init__(self):
            super().__init__()
            self.table = nn.Embedding(2, 441, sparse=True)

        def forward(self, y):
            return self.table((y[:, 0] > 0).long())

    def configure_optimizers(self):
        return torch.optim.SparseAdam(list(self.module.parameters()), 0.1)

    model = fitted(Table, {"epochs": 2}, inputs=("y",), configure_optimizers=configure_optimizers)
    assert_learns_and_reloads(model, tmp_path)
