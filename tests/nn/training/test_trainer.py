import itertools
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

import bench_pde
from bench_pde.nn import Batch, Schedule, shuffled_batches, train
from bench_pde.nn.training import feed, trainer
from bench_pde.nn.training.field_model import FieldModel
from bench_pde.nn.training.tensor_files import weights_of
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs


class Killed(BaseException):
    pass


def fitted(name, scratch=None, killed_after=2.0, **options):
    def report(fraction):
        if fraction > killed_after:
            raise Killed

    job = select_jobs(Request.of("smoke", [name], ["cookie-fixed-16"]))[0]
    job = replace(
        job, entry=replace(job.entry, options=job.entry.options | {"epochs": 4} | options)
    )
    model = job.entry.create(bench_pde.Task(job.case, 20, scratch=scratch, report_progress=report))
    model.fit(*job.samples())
    return model


def same_weights(one, other):
    a, b = weights_of(one.module), weights_of(other.module)
    return all(torch.equal(a[name], b[name]) for name in a)


@pytest.mark.parametrize(
    ("name", "options", "seconds"),
    [
        ("mlnet", {}, 300),
        ("fno", {}, 300),
        ("mlnet", {"decay": True}, 0),
        ("fno-compact", {}, 300),
        ("unetseq-compact", {}, 300),
        ("mlnet-compact", {}, 0),
        ("mlnet-compact", {"symmetric": True, "decay": True}, 0),
    ],
)
def test_two_epochs_a_kill_and_two_more_equal_four(name, options, seconds, tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "CHECKPOINT_SHARE", np.inf)
    monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", seconds)
    with pytest.raises(Killed):
        fitted(name, tmp_path, killed_after=0.6, **options)
    resumed, straight = fitted(name, tmp_path, **options), fitted(name, **options)
    assert resumed.resumed_seconds > 0
    assert same_weights(resumed, straight) and resumed.history == straight.history


def test_a_corrupted_checkpoint_is_not_resumed_from(tmp_path):
    with pytest.raises(Killed):
        fitted("unetseq", tmp_path, killed_after=0.6)
    for path in tmp_path.glob("*.safetensors"):
        path.write_bytes(path.read_bytes()[:-4] + b"\1\2\3\4")
    again = fitted("unetseq", tmp_path)
    assert again.resumed_seconds == 0 and same_weights(again, fitted("unetseq"))


def test_streamed_and_cached_samples_train_alike(monkeypatch):
    cached = fitted("mlnet", decay=True)
    monkeypatch.setattr(feed, "CACHE_BYTES", 0)
    assert same_weights(cached, fitted("mlnet", decay=True))


@pytest.mark.parametrize("normalisation", ["centred", "paper"])
def test_training_lowers_the_error(normalisation):
    errors = [error for _, error in fitted("mlnet", epochs=12, normalisation=normalisation).history]
    assert min(errors) < 0.7 * errors[0]


def regression(schedule, validate=lambda: 1.0, **keywords):
    torch.manual_seed(0)
    network, x = torch.nn.Sequential(torch.nn.Dropout(0), torch.nn.Linear(3, 1)), torch.randn(21, 3)
    seen = []

    def check():
        seen.append(network[1].weight.detach().clone())
        return validate()

    def loss(batch):
        return (network(x[batch.indices])[:, 0] - x[batch.indices].sum(1)) ** 2

    progress = train(network, schedule, counts=[21], loss=loss, validate=check, **keywords)
    return network[1].weight, seen, progress


def test_micro_batches_do_not_change_the_step():
    whole, cut = (regression(Schedule(epochs=3, batch_size=8), micro_batch=m)[1] for m in (8, 3))
    assert torch.allclose(whole[-1], cut[-1], atol=1e-6) and not torch.equal(whole[0], whole[-1])


def test_the_best_validation_model_is_kept():
    weight, seen, _ = regression(Schedule(epochs=4), iter([5, 3, 1, np.nan, 2]).__next__)
    assert torch.equal(weight, seen[2])


@pytest.mark.parametrize(
    ("errors", "divergence"),
    [([5, 3, 1, 20, 99], (6, 4)), ([5, 3, np.nan, 20, 2], None), ([5, 3, 1, 2, np.inf], (8, 4))],
)
def test_training_that_ends_far_from_its_best_has_diverged(errors, divergence):
    assert regression(Schedule(epochs=4), iter(errors).__next__)[2].history.divergence == divergence


def test_divergence_is_an_error():
    with pytest.raises(FloatingPointError, match="diverged"):
        regression(Schedule(epochs=2), iter([1, np.nan, np.nan]).__next__)


def test_a_training_stops_within_its_epoch_once_its_weights_are_nan():
    network, batches = torch.nn.Linear(1, 1), []

    def loss(batch):
        batches.append(batch)
        return network(torch.ones(1, 1))[0] * (np.nan if len(batches) == 25 else 1)

    schedule = Schedule(epochs=1, batch_size=1)
    with pytest.raises(FloatingPointError, match="diverged at step 25"):
        train(network, schedule, counts=[1000], loss=loss, validate=lambda: network.bias.item())
    assert len(batches) == 30


def test_a_time_limit_fits_the_whole_schedule_into_it(monkeypatch):
    clock = SimpleNamespace(perf_counter=itertools.count(0, 0.1).__next__)
    monkeypatch.setattr(trainer, "time", clock)
    done = []
    _, _, progress = regression(Schedule(epochs=10**6), max_seconds=30, on_progress=done.append)
    assert 28 < progress.seconds < 31 and done[-1] > 0.95 and done == sorted(done)


@given(st.integers(8, 300), st.integers(1, 4), st.integers(1, 20))
def test_an_epoch_covers_every_sample_and_alternates_low_and_full_batches(count, levels, size):
    counts = [count >> level for level in range(levels)]
    batches = shuffled_batches(counts, size, np.random.default_rng(0))
    assert set(np.concatenate([batch.indices for batch in batches])) == set(range(count))
    assert all(max(batch.indices) < counts[(batch.levels or levels) - 1] for batch in batches)
    assert not any(a.levels and b.levels for a, b in itertools.pairwise(batches))


def test_batches_are_read_in_other_threads_and_only_a_few_steps_ahead(monkeypatch):
    monkeypatch.setattr(feed, "CACHE_BYTES", 0)
    threads, held = set(), []
    read, expect = FieldModel.read, feed.Reader.expect
    monkeypatch.setattr(
        FieldModel, "read", lambda *a: threads.add(threading.get_ident()) or read(*a)
    )
    monkeypatch.setattr(
        feed.Reader, "expect", lambda r, b: expect(r, b) or held.append(len(r._ahead))
    )
    fitted("mlnet", epochs=1, batch_size=4, micro_batch=2)
    assert threads and threading.get_ident() not in threads
    assert max(held) == 2 * trainer.STEPS_AHEAD


@pytest.mark.parametrize("targets", ["subsampled", "galerkin"])
@pytest.mark.parametrize("levels", [1, 2, None])
def test_the_device_decomposes_as_numpy_does(targets, levels):
    job = select_jobs(Request.of("smoke", "mlnet", "cookie-fixed-16"))[0]
    job.entry.options.update(targets=targets, decay=True)
    model, batch = (
        job.entry.create(bench_pde.Task(job.case, 20))._model,
        Batch(np.array([3, 1]), levels),
    )
    _, *found = model.encode(model.read(job.samples()[0], batch))
    expected = job.samples()[0].corrections(batch.indices, levels)
    assert all(
        np.array_equal(a, b.astype(np.float32)) for a, b in zip(found, expected, strict=True)
    )
