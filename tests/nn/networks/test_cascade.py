import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bench_pde
from bench_pde.nn import GatedUNets
from bench_pde.nn.networks import cascade_stages
from bench_pde.nn.training import stagewise, trainer
from bench_pde.running.request import Request
from bench_pde.running.selection import select_jobs
from support import write


def fitted(case="cookie-fixed-16", limit=None, suite="smoke", **options):
    job = select_jobs(Request.of(suite, ["mlnet-compact"], [case]))[0]
    job.entry.options.update(options)
    model = job.entry.create(bench_pde.Task(job.case, job.protocol.cells, max_train_seconds=limit))
    train, validation = job.samples()
    model.fit(train, validation)
    return model, train, validation


def error_of(model, samples):
    return bench_pde.mean_relative_error(model.predict(samples.y, samples.kappa[:]), samples.u[:])


def random_stage(cells):
    torch.manual_seed(0)
    stage = cascade_stages.FineStage(cells, 4, 2)
    torch.nn.init.normal_(stage.network.head.weight)
    shapes = [(3, n + 1, n + 1) for n in (cells, cells // 2, cells)]
    kappa, coarse, u = (cascade_stages.zero_boundary(torch.randn(shape)) for shape in shapes)
    stage.calibrate(u.mean(0), coarse, u)
    return stage, kappa, coarse


@given(st.integers(1, 12), st.integers(1, 15))
def test_crops_see_what_the_whole_field_sees(half, crop):
    stage, kappa, coarse = random_stage(2 * half)
    own = stage(kappa, coarse).detach()
    rows = torch.arange(12) % 3
    assert stage.loss(kappa, coarse, own, crop)(rows).max() < 1e-9


def test_the_loss_on_a_whole_field_is_the_h1_seminorm():
    stage, kappa, coarse = random_stage(8)
    x = torch.linspace(0, 1, 9)
    # sin(pi x) sin(pi y) is an eigenvector of the Laplacian's 5-point stencil.
    error = torch.outer(torch.sin(torch.pi * x), torch.sin(torch.pi * x))
    seminorm = 8 * np.sin(np.pi / 16) ** 2 * 4**2
    u = stage(kappa, coarse).detach() + stage.scales[3] * error
    losses = stage.loss(kappa, coarse, u, 5)(torch.arange(3))
    assert losses.tolist() == pytest.approx([seminorm / (9 * 10)] * 3, rel=1e-4)


@given(st.integers(1, 5), st.integers(0, 12), st.integers(0, 12))
def test_mirroring_continues_sines_and_cosines(cells, before, after):
    x = torch.pi * torch.arange(-before, cells + 1 + after) / cells
    for wave, odd in ((x.sin(), True), (x.cos(), False)):
        whole = torch.outer(wave, wave)[None]
        inside = whole[:, before : before + cells + 1, before : before + cells + 1]
        assert torch.allclose(
            cascade_stages._mirrored(inside, before, after, odd=odd), whole, atol=1e-4
        )


@pytest.mark.parametrize("halvings", [0, 1, 9])
@pytest.mark.parametrize("cells", [5, 10, 24, 63])
def test_gated_unets_take_any_grid(cells, halvings):
    kappa = torch.ones(2, 1, cells + 1, cells + 1)
    assert GatedUNets(cells, channels=2, halvings=halvings)(kappa).shape == kappa.shape


@pytest.mark.parametrize("case", ["uniform-10", "cookie-fixed-16"])
def test_training_beats_the_mean_and_reports_the_true_error(case):
    model, train, validation = fitted(case, epochs=12, fine_steps=100)
    mean = np.broadcast_to(train.u.mean(0), validation.u.shape)
    error = error_of(model, validation)
    assert error < 0.4 * bench_pde.mean_relative_error(mean, validation.u[:])
    assert min(e for _, e in model.history[-5:]) == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize(("cells", "count"), [(24, 1), (15, 19), (20, 37)])
def test_any_grid_and_sample_count_trains(cells, count):
    sizes = f"cells = {cells}\nreference_cells = {cells}\nsamples.train = {count}"
    model, _, validation = fitted(
        suite=write("s.toml", f'extends = "smoke"\n{sizes}'), fine_samples=3
    )
    assert error_of(model, validation) < 1


def test_every_stage_trains_within_a_time_limit(monkeypatch):
    clock = SimpleNamespace(perf_counter=itertools.count(0, 0.1).__next__)
    for module in (trainer, stagewise):
        monkeypatch.setattr(module, "time", clock)
    model, _, _ = fitted(limit=20, epochs=1000, fine_steps=1000)
    assert 15 < clock.perf_counter() < 21
    steps = [step for step, _ in model.history]
    starts = [0, *(a for a, b in itertools.pairwise(steps) if a == b), steps[-1]]
    assert len(starts) == 4 and min(np.diff(starts)) > 5


def test_no_tensor_of_a_step_stays_on_the_cpu():
    """The meta device refuses to mix with CPU tensors, as a GPU does."""
    job = select_jobs(Request.of("smoke", ["mlnet-compact"], ["uniform-10"]))[0]
    model = job.entry.create(bench_pde.Task(job.case, 20, device="meta"))
    cascade, fields = model.module, np.ones((2, 21, 21))
    cascade.calibrate(fields, fields[0])
    data = stagewise._Levels(cascade.inputs(fields), cascade.targets(fields))
    for stage in range(3):
        loss = stagewise._prepare(cascade, model.options, data, stage)[-1]
        loss(bench_pde.nn.Batch(np.arange(2))).sum().backward()
    assert {p.grad.device.type for p in cascade.parameters()} == {"meta"}


def test_the_estimate_leaves_the_model_as_it_was():
    model, _, validation = fitted()
    before = error_of(model, validation)
    assert model.estimate_seconds([48], 12) > 0 and error_of(model, validation) == before
