"""Models with their own loss, optimiser and scheduler, against a plain PyTorch loop."""

import itertools
import random
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn, optim
from torch.optim import lr_scheduler

import bench_pde
import bench_pde.nn
from bench_pde.data.samples import Samples
from bench_pde.models.equation_rules import equation_use_checked
from bench_pde.nn.training import feed, trainer
from support import FIXTURES, generated, records, tiny_suite, write

CELLS, COUNT = 10, 12


class Killed(BaseException):
    pass


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return generated(tmp_path_factory.mktemp("data"), "cookie-fixed-4", CELLS, COUNT)


class Small(bench_pde.TorchBaseline):
    track = "hybrid"

    def network(self):
        return nn.Sequential(nn.Conv2d(1, 3, 3, padding=1), nn.GELU(), nn.Conv2d(3, 1, 1))


def fitted(data, task=None, counts=(), options=None, **members):
    options = {"epochs": 4, "batch_size": 4} | (options or {})
    adapter = type("Mine", (Small,), members | {"__module__": __name__})
    model = adapter.create(bench_pde.Task(data.case, CELLS, **task or {}), **options)
    model.fit(Samples(data.split("train"), counts), Samples(data.split("validation", 4)))
    return model


def weights(module):
    return torch.cat([parameter.detach().flatten() for parameter in module.parameters()])


def physics_loss(self, batch):
    residual = bench_pde.nn.residual(batch.prediction, **batch.fields, **self.task.posed)
    return batch.default_loss + 10 * residual.square().sum((1, 2))


def one_cycle(self):
    first, _, last = self.module
    groups = [{"params": first.parameters()}, {"params": last.parameters(), "weight_decay": 0}]
    optimiser = optim.AdamW(groups, weight_decay=0.1)
    return optimiser, lr_scheduler.OneCycleLR(optimiser, [1e-2, 3e-2], total_steps=self.total_steps)


@pytest.mark.parametrize("micro_batch", [4, 3])
def test_training_takes_the_steps_of_a_plain_loop(data, micro_batch):
    def loss(self, batch):
        return 1e3 * (batch.prediction - batch.u).square().mean() * batch.y.numel() / len(batch.y)

    options = {"normalisation": "none", "micro_batch": micro_batch, "max_gradient_norm": 0.5}
    options["validate_every"] = 4
    model = fitted(data, options=options, training_loss=loss, configure_optimizers=one_cycle)

    torch.manual_seed(0)
    network, train = Small.network(None), Samples(data.split("train"))
    optimiser, scheduler = one_cycle(SimpleNamespace(module=network, total_steps=12))
    losses = []
    for epoch in range(4):
        for rows in np.random.default_rng([0, epoch]).permutation(COUNT).reshape(-1, 4):
            output = network(torch.tensor(train.kappa[rows][:, None]).float())[:, 0]
            error = nn.functional.pad(output[:, 1:-1, 1:-1], (1,) * 4) - torch.tensor(train.u[rows])
            optimiser.zero_grad()
            (value := 4e3 * error.square().mean()).backward()
            assert nn.utils.clip_grad_norm_(network.parameters(), 0.5) > 0.5
            optimiser.step()
            scheduler.step()
            losses.append(value.item())
    assert model.total_steps == 12
    assert torch.allclose(weights(model.module), weights(network), atol=1e-5)
    assert np.allclose(model.loss_history, list(enumerate(losses, 1)), rtol=1e-3)


def test_the_default_loss_in_a_batch_trains_as_the_default_does(data, monkeypatch):
    default = weights(fitted(data).module)
    for cache_bytes in (2**28, 5000, 0):
        monkeypatch.setattr(feed, "CACHE_BYTES", cache_bytes)
        own = fitted(data, training_loss=lambda self, batch: batch.default_loss)
        assert torch.equal(weights(own.module), default)


class WarmUp(lr_scheduler.LRScheduler):
    """A scheduler that holds another, as widely copied ones do."""

    def __init__(self, optimiser):
        self.later = lr_scheduler.MultiStepLR(optimiser, [2, 7], 0.5)
        super().__init__(optimiser)

    def get_lr(self):
        if self.last_epoch > 2:
            self.later.step()
        return self.later.get_last_lr()


def scheduled(make_optimiser, make_scheduler=lambda _: None):
    def configure_optimizers(self):
        optimiser = make_optimiser(self.module.parameters())
        return optimiser, make_scheduler(optimiser)

    return configure_optimizers


def with_learned_weight(self):
    self.weight = torch.zeros((), requires_grad=True)
    return optim.NAdam([*self.module.parameters(), self.weight], 1e-2)


def noisy_loss(self, batch):
    noise = random.random() + np.random.rand() + torch.rand(())  # noqa: NPY002
    weight = getattr(self, "weight", torch.zeros(()))
    return batch.default_loss * weight.exp() * (1 + batch.progress + noise) - weight


SGD = partial(optim.SGD, lr=1e-2, momentum=0.9)


@pytest.mark.parametrize(
    "configure",
    [
        one_cycle,
        with_learned_weight,
        scheduled(SGD, WarmUp),
        scheduled(SGD, lambda optimiser: lr_scheduler.LambdaLR(optimiser, lambda k: 0.9**k)),
        scheduled(SGD, partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.9)),
        scheduled(partial(optim.LBFGS, lr=0.1, max_iter=2)),
    ],
)
def test_a_killed_training_resumes_bit_for_bit(data, configure, tmp_path, monkeypatch):
    def train(seed, **task):
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        return fitted(data, task, training_loss=noisy_loss, configure_optimizers=configure)

    def kill_halfway(fraction):
        if fraction > 0.6:
            raise Killed

    monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(trainer, "CHECKPOINT_SHARE", np.inf)
    with pytest.raises(Killed):
        train(0, scratch=tmp_path, report_progress=kill_halfway)
    resumed, straight = train(1, scratch=tmp_path), train(0)
    assert resumed.resumed_seconds > 0 and straight.history[-1][1] < straight.history[0][1]
    assert torch.equal(weights(resumed.module), weights(straight.module))
    assert (resumed.history, resumed.loss_history) == (straight.history, straight.loss_history)


def test_a_time_limit_compresses_the_models_own_schedule(data, monkeypatch):
    monkeypatch.setattr(trainer, "time", SimpleNamespace(perf_counter=itertools.count().__next__))
    network, rates = nn.Linear(1, 1), []
    optimiser = optim.SGD(network.parameters())
    scheduler = lr_scheduler.OneCycleLR(optimiser, 1.0, total_steps=500)
    progress = bench_pde.nn.train(
        network,
        bench_pde.nn.Schedule(epochs=1, batch_size=1),
        counts=[10_000],
        loss=lambda _: rates.append(scheduler.get_last_lr()[0]) or 0 * network.bias,
        validate=lambda: 1.0,
        optimiser=optimiser,
        scheduler=scheduler,
        scheduler_steps=500,
        max_seconds=150,
    )
    assert progress.step < 200 and np.argmax(rates) / len(rates) == pytest.approx(0.3, abs=0.03)
    assert max(rates) > 0.99 and rates[-1] < 0.01
    # No epoch has ended, and yet the network was validated throughout.
    steps = [step for step, _ in progress.history]
    assert len(steps) >= 10 and max(np.diff(steps)) < 0.15 * progress.step


def test_a_slow_validation_still_comes_several_times_within_a_time_limit(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(trainer, "time", SimpleNamespace(perf_counter=ticks.__next__))
    network = nn.Linear(1, 1)
    progress = bench_pde.nn.train(
        network,
        bench_pde.nn.Schedule(epochs=1, batch_size=1),
        counts=[1000],
        loss=lambda _: 0 * network.bias,
        validate=lambda: float(len([*itertools.islice(ticks, 5)])),  # This takes five ticks.
        max_seconds=100,
    )
    assert len(progress.history) >= 4 and progress.step >= 70 and progress.seconds <= 102


def test_a_scheduler_for_endless_epochs_has_few_enough_steps_to_keep_up(data):
    task, options = {"max_train_seconds": 0.05}, {"epochs": 10**8}
    assert fitted(data, task, options=options, configure_optimizers=one_cycle).total_steps == 1000


class TwoLevels(nn.Conv2d):
    def forward(self, kappa, levels=2):
        field = super().forward(kappa)
        return {"corrections": [field[..., ::2, ::2], field][:levels], "penalty": field.mean()}


def test_a_multilevel_network_gets_whole_solutions_even_from_batches_of_fewer_levels(data):
    seen = []
    model = fitted(
        data,
        counts=[12, 4],
        options={"decay": True, "epochs": 1, "learning_rate": 1e-30, "final_learning_rate": 0},
        multilevel=True,
        network=lambda _: TwoLevels(1, 1, 3, padding=1),
        training_loss=lambda self, batch: seen.append(batch) or physics_loss(self, batch),
    )
    assert {batch.levels for batch in seen} == {1, None}
    for batch in seen:
        y, kappa = batch.y.numpy(), batch.fields["kappa"].numpy()
        assert np.array_equal(kappa, data.case.coefficients(y, CELLS)) and "penalty" in batch.output
        expected = np.stack([model.predict(y, kappa), bench_pde.solve_many(kappa)])
        if batch.levels:
            expected[0] = batch.prediction.detach()
            expected = bench_pde.prolong(expected[..., ::2, ::2])
        assert np.allclose([batch.prediction.detach(), batch.u], expected, atol=1e-7)


def test_batch_normalisation_trains_on_a_lone_sample_with_an_own_loss(data):
    layers = (nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, (CELLS + 1) ** 2))
    members = {"network": lambda _: nn.Sequential(*layers), "training_loss": physics_loss}
    model = fitted(data, options={"batch_size": 11}, inputs=("y",), **members)
    assert model.history[-1][1] < model.history[0][1]
    assert model.estimate_seconds([12], 4) > 0


def of_an_unused_weight(self):
    self.module.unused = nn.Parameter(torch.zeros(1))
    return optim.AdamW([self.module.unused])


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"training_loss": lambda _, batch: batch.prediction}, r"returns shape \(4, 11, 11\)"),
        ({"training_loss": lambda _, batch: None}, "returns a NoneType"),
        ({"training_loss": lambda _, batch: batch.default_loss.detach()}, "does not depend on"),
        ({"configure_optimizers": lambda _: None}, "must return one optimiser"),
        ({"configure_optimizers": lambda self: [*zip(one_cycle(self))]}, "after every batch"),
        (
            {"configure_optimizers": lambda self: (one_cycle(self)[0], one_cycle(self)[1])},
            "scheduler of another optimiser",
        ),
        (
            {"configure_optimizers": lambda self: optim.AdamW(self.network().parameters())},
            "AdamW holds no trainable parameter .* self.module",
        ),
        ({"configure_optimizers": of_an_unused_weight}, "AdamW holds got no gradient"),
        ({"training_step": lambda *_: 0}, "never calls Mine.training_step. .* training_loss"),
        ({"optimizer": "sgd"}, "never calls Mine.optimizer. .* configure_optimizers"),
        ({"on_train_epoch_end": lambda _: 0}, "never calls Mine.on_train_epoch_end"),
    ],
)
def test_a_hook_that_cannot_be_used_is_refused_by_name(data, members, message):
    with pytest.raises(bench_pde.UsageError, match=message):
        fitted(data, **members)


def test_a_helper_with_the_name_of_a_foreign_hook_is_free_and_unread_options_are_named(
    data, capsys
):
    class Lightning(nn.Conv2d):
        def training_step(self): ...

    fitted(
        data,
        options={"learning_rate": 0.1, "warmup": 0.5},
        network=lambda _: Lightning(1, 1, 1),
        optimizer=lambda self: optim.SGD(self.module.parameters(), self.options.learning_rate),
        configure_optimizers=lambda self: self.optimizer(),
    )
    printed = capsys.readouterr().out
    assert "warmup has no effect" in printed and "learning_rate has no" not in printed
    assert "Lightning.training_step is not called" in printed


def test_a_training_that_release_0_9_began_resumes(data, tmp_path):
    for path in (FIXTURES / "2855e2d-interrupted").glob("*.safetensors"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    resumed = fitted(data, {"scratch": tmp_path})
    assert resumed.resumed_seconds > 0
    assert torch.allclose(weights(resumed.module), weights(fitted(data).module), atol=1e-6)


@pytest.mark.parametrize(
    ("make_scheduler", "warning"),
    [
        (partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=1000), "total_steps=1000"),
        (partial(lr_scheduler.CosineAnnealingLR, T_max=4), "T_max=4"),
        (partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=13), None),
        (partial(lr_scheduler.LinearLR, total_iters=3), None),
    ],
)
def test_a_scheduler_of_another_length_is_named(data, capsys, make_scheduler, warning):
    fitted(data, configure_optimizers=scheduled(SGD, make_scheduler))
    printed = capsys.readouterr().out
    assert f"{warning}, but the training has 12 steps" in printed if warning else not printed


@pytest.mark.parametrize("function", [bench_pde.nn.residual, bench_pde.nn.ritz_energy])
@pytest.mark.parametrize(
    ("name", "missing"),
    [("uniform-10", None), ("flow-cell-64", "boundary"), ("obstacle-flat-10", "obstacle")],
)
def test_a_loss_must_pass_each_term_in_which_the_case_differs(function, name, missing):
    case, u = bench_pde.get_case(name), torch.ones(1, CELLS + 1, CELLS + 1)
    model = type("Mine", (Small,), {"inputs": ("fields",)}).create(bench_pde.Task(case, CELLS))
    with equation_use_checked(model):
        function(u, u, **case.posed(CELLS, case.sample("test", 0)))
        if missing:
            with pytest.raises(bench_pde.UsageError, match=f"without .*{missing}.* of {name}"):
                function(u, u)
        else:
            function(u, u)
    function(u, u)


OWN_LOSS = """
import torch, bench_pde.nn

class Net(bench_pde.TorchBaseline):
    def network(self):
        return torch.nn.Conv2d(1, 1, 3, padding=1)

    def training_loss(self, batch):
        return {}
"""


def test_a_run_refuses_physics_on_the_learned_track_and_marks_initial_weights(cli):
    energy = "bench_pde.nn.ritz_energy(batch.prediction, **batch.fields)"
    write("physics.py", OWN_LOSS.format(energy))
    # This learned model reads the case's terms, which it may, and climbs its error.
    write("uphill.py", OWN_LOSS.format("-batch.default_loss * self.task.posed['source']"))
    models = "--model physics.py --model uphill.py --option epochs=1"
    said = cli(f"run --suite {tiny_suite()} {models}", status=1).out
    physics, uphill = sorted(records().values(), key=lambda record: record["model"])
    assert physics["status"] == "failed" and 'Set track = "hybrid"' in physics["error"]
    assert uphill["never_improved"] and "seed 0: Training never improved" in said
    assert "(initial weights)" in Path("runs/suite-tiny.md").read_text("utf-8")
