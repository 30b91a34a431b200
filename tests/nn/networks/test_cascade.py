import itertools
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

import bench_pde
from bench_pde.fem.boundary import UNKNOWN, ZERO
from bench_pde.nn import Cascade, GatedUNets
from bench_pde.nn.networks import cascade_stages
from bench_pde.nn.networks.cascade import DIFFERENCE_GAIN
from bench_pde.nn.networks.symmetries import symmetries
from bench_pde.nn.training import stagewise, trainer
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from support import skfem_solve, write

RICH = {"halvings": 0, "kappa_means": True, "symmetric": True}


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


@given(st.integers(1, 12), st.integers(1, 400))
def test_bands_and_batches_of_any_size_give_the_same_field(half, nodes):
    stage, kappa, coarse = random_stage(2 * half)
    whole = stage(kappa, coarse)
    with mock.patch.dict(cascade_stages.PIECE_NODES, cpu=nodes):
        torch.testing.assert_close(stage(kappa, coarse), whole)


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
    for wave, odd in ((x.sin(), ZERO), (x.cos(), UNKNOWN)):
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


@pytest.mark.parametrize("mirror", symmetries(2)[1:])
def test_the_solver_and_a_symmetric_first_stage_commute_with_each_mirror(mirror):
    torch.manual_seed(0)
    kappa = 1 + torch.rand(11, 11, dtype=torch.float64)
    u = torch.from_numpy(skfem_solve(kappa.numpy()))
    np.testing.assert_allclose(skfem_solve(mirror(kappa).numpy()), mirror(u), atol=1e-12)
    for symmetric in (False, True):
        stage = cascade_stages.FirstStage(10, 2, 1, symmetric=symmetric).double()
        for weight in stage.parameters():
            torch.nn.init.normal_(weight, std=0.5)
        assert torch.allclose(stage(mirror(kappa[None])), mirror(stage(kappa[None]))) == symmetric


def test_kappa_means_of_stripes_are_those_of_their_two_values():
    sizes = {"channels": 2, "unets": 1, "fine_channels": 2, "fine_layers": 1}
    cascade = Cascade(10, coarse_cells=5, kappa_means=True, **sizes)
    kappa = np.ones((1, 11, 11))
    kappa[:, 1::2] = 4
    fields = cascade.inputs(kappa)[0][0, :, 2, 2]
    means = (fields[0] + fields[1:] / DIFFERENCE_GAIN).exp()
    assert [fields[0].exp(), *means] == pytest.approx([2, 2.5, 1.6, 1])


def test_a_suites_training_table_does_not_apply():
    suite = write("s.toml", 'extends = "smoke"\ntraining.learning_rate = 0.5')
    jobs = select_jobs(Request.of(suite, ["mlnet-compact", "unet"], ["uniform-10"]))
    rates = {job.entry.name: job.entry.options["learning_rate"] for job in jobs}
    assert rates == {"mlnet-compact": 7e-3, "unet": 0.5}


@pytest.mark.parametrize(
    ("lead", "grids", "counts"),
    [
        (0, [(5, 5), (10, 10), (20, 20)], [48, 24, 12]),
        (1, [(5, 5), (5, 10), (10, 20), (20, 20)], [48, 24, 12, 12]),
        (9, [(5, 5), (5, 20), (10, 20), (20, 20)], [48, 12, 12, 12]),
    ],
)
def test_galerkin_targets_keep_their_variation_and_take_the_finest_mean(lead, grids, counts):
    model, train, _ = fitted(decay=True, targets="galerkin", lead=lead)
    lessons = stagewise._plan_lessons(model.options, train.level_counts, train.galerkin)
    targets = stagewise._read_lesson_data(model.module, train, lessons, np.inf).targets
    for u, (cells, source) in zip(targets, grids, strict=True):
        step, skip = 20 // cells, source // cells
        solved = [bench_pde.solve(kappa, cells=source) for kappa in train.kappa[:12]]
        own = np.array(solved)[:, ::skip, ::skip]
        expected = own - own.mean(0) + train.u.mean(0)[::step, ::step]
        mean = model.module.mean[::step, ::step]
        np.testing.assert_allclose(u[:12] + mean, expected, atol=1e-6)
    assert [len(u) for u in targets] == counts


def test_levels_below_the_first_stage_are_not_solved():
    _, train, _ = fitted("uniform-7", decay=True, targets="galerkin", coarse_cells=10)
    assert [split.u.shape for split in train.stored_splits()] == [(24, 11, 11), (12, 21, 21)]
    folder = train.stored_splits()[0].shards[0].path.parents[1]
    assert list(folder.glob("*level10*")) and not list(folder.glob("*level5*"))


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("uniform-10", {}),
        ("cookie-fixed-16", {}),
        ("cookie-fixed-16", RICH),
        ("uniform-10", {"decay": True}),
        ("uniform-10", {"decay": True, "targets": "galerkin", "lead": 1}),
    ],
)
def test_training_beats_the_mean_and_reports_the_true_error(case, options):
    model, train, validation = fitted(case, epochs=12, fine_steps=100, **options)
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


@pytest.mark.parametrize("options", [{}, RICH])
def test_no_tensor_of_a_step_stays_on_the_cpu(options):
    """The meta device refuses to mix with CPU tensors, as a GPU does."""
    job = select_jobs(Request.of("smoke", ["mlnet-compact"], ["uniform-10"]))[0]
    job.entry.options.update(options)
    model = job.entry.create(bench_pde.Task(job.case, 20, device="meta"))
    cascade, fields = model.module, np.ones((2, 21, 21))
    cascade.calibrate(fields, fields[0])
    data = stagewise._LessonData(cascade.inputs(fields), cascade.targets(fields))
    for stage in range(3):
        loss = stagewise._prepare_lesson(cascade, model.options, data, stage, stage)[-1]
        loss(bench_pde.nn.Batch(np.arange(2))).sum().backward()
    assert {p.grad.device.type for p in cascade.parameters()} == {"meta"}


def test_the_estimate_leaves_the_model_as_it_was():
    model, _, validation = fitted()
    before = error_of(model, validation)
    assert model.estimate_seconds([48], 12) > 0 and error_of(model, validation) == before
