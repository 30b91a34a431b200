"""Training when a device's memory runs out, and in fewer digits than float32 has."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import bench_pde
from bench_pde.data.build import ensure_built
from bench_pde.data.samples import Samples
from bench_pde.nn.training import layout, memory, precision
from bench_pde.system import devices, processes
from support import generated, records, tiny_suite


class Watched(nn.Conv2d):
    """Notes the state of each call, and runs out of memory above `room` samples."""

    def __init__(self):
        super().__init__(1, 1, 3, padding=1)
        self.room, self.calls = 10**6, []

    def forward(self, x):
        call = SimpleNamespace(count=len(x), has_gradients=torch.is_grad_enabled())
        call.is_training, call.precision = self.training, torch.backends.cudnn.conv.fp32_precision
        self.calls.append(call)
        if len(x) > self.room:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        output = super().forward(x)
        call.dtype = output.dtype
        return output


class Small(bench_pde.TorchBaseline):
    def network(self):
        return Watched()


@pytest.fixture(scope="module")
def samples(data_dir):
    data = generated(data_dir, "uniform-10", 10, 16, 20)
    splits = [data.split(name) for name in ("train", "validation")]
    ensure_built([shard for split in splits for shard in split.shards])
    return [Samples(split) for split in splits]


def created(**options):
    task = bench_pde.Task(bench_pde.get_case("uniform-10"), 10)
    return Small.create(task, **{"epochs": 2, "batch_size": 8} | options)


def predictions(model, samples):
    return model.predict(samples[1].y, samples[1].kappa[:])


def test_micro_batches_shrink_until_they_fit_and_train_the_same_model(samples):
    roomy, tight = created(), created()
    tight.module.room = 3
    for model in (roomy, tight):
        model.fit(*samples)
    assert predictions(tight, samples) == pytest.approx(predictions(roomy, samples), rel=1e-5)
    too_large = [call for call in tight.module.calls if call.count > 3]
    assert [call.count for call in too_large if call.is_training] == [8, 4]
    assert not any(call.has_gradients for call in too_large if not call.is_training)


def test_running_out_of_memory_on_one_sample_is_raised_and_never_retried(samples):
    model = created(micro_batch=1)
    model.module.room, model.module.calls = 0, []
    with pytest.raises(torch.OutOfMemoryError):
        predictions(model, samples)
    assert len(model.module.calls) == 1


@pytest.mark.parametrize(("free_gb", "cached_gb", "expected_gb"), [(80, 0, 40), (8, 2, 5)])
def test_a_micro_batch_may_keep_half_of_the_free_memory(
    monkeypatch, free_gb, cached_gb, expected_gb
):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free_gb * 10**9, 80 * 10**9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: (1 + cached_gb) * 10**9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 10**9)
    assert memory.activation_bytes(torch.device("cuda:0")) == expected_gb * 10**9


@pytest.mark.parametrize(("batch_size", "is_last"), [(2, False), (20, True)])
def test_a_gpu_gets_the_layout_that_is_faster_at_the_batch_of_its_training(
    monkeypatch, batch_size, is_last
):
    class Wide(bench_pde.TorchBaseline):
        channels_last = True

        def network(self):
            return nn.Sequential(nn.Conv2d(1, 4, 1), layer)

    def has_channels_last():
        return layer.weight.is_contiguous(memory_format=torch.channels_last)

    def seconds(step, _):
        step()
        return 10 if has_channels_last() else counts[-1]

    layer, counts = nn.Conv2d(4, 1, 3, padding=1), []
    layer.register_forward_pre_hook(lambda _, given: counts.append(len(given[0])))
    monkeypatch.setattr(layout, "least_seconds", seconds)
    task = bench_pde.Task(bench_pde.get_case("uniform-10"), 10, device="meta")
    assert Wide.create(task, batch_size=batch_size).module
    assert has_channels_last() == is_last and layer.weight.grad is None


def test_bfloat16_is_used_for_the_steps_and_never_for_validation_or_predictions(samples):
    model, plain = created(training_precision="bfloat16"), created()
    for each in (model, plain):
        each.fit(*samples)
    u, plain_u = predictions(model, samples), predictions(plain, samples)
    used = {(call.is_training, call.dtype) for call in model.module.calls if call.count > 1}
    assert used == {(True, torch.bfloat16), (False, torch.float32)}
    assert model.module.weight.dtype == torch.float32
    assert u == pytest.approx(plain_u, rel=1e-2) and not np.array_equal(u, plain_u)


def test_tf32_is_used_for_the_steps_and_never_for_validation_or_predictions(samples, monkeypatch):
    monkeypatch.setattr(precision, "has_tf32", lambda _: True)
    model = created(training_precision="tf32")
    model.fit(*samples)
    predictions(model, samples)
    used = {(call.is_training, call.precision) for call in model.module.calls if call.count > 1}
    assert used == {(True, "tf32"), (False, "ieee")}
    assert torch.backends.cuda.matmul.fp32_precision == "ieee"


def test_tf32_is_refused_where_it_would_be_float32(cli):
    cli(f"run --suite {tiny_suite()} --model unet --option training_precision=tf32", status=1)
    assert "from Ampere on" in records()["uniform-10", "unet", 0]["error"]


@pytest.mark.parametrize(
    ("allows_tf32", "capability", "is_used"),
    [(True, (8, 0), True), (True, (7, 5), False), (False, (9, 0), False)],
)
def test_tf32_is_recorded_only_where_it_is_really_used(
    monkeypatch, allows_tf32, capability, is_used
):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.delenv("NVIDIA_TF32_OVERRIDE", raising=False)
    variables = processes.environment(1, "cuda:0", allows_tf32=allows_tf32)
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", variables.get("NVIDIA_TF32_OVERRIDE", ""))
    with precision.tf32_set_to(True):
        assert devices.uses_tf32("cuda:0") == is_used and not devices.uses_tf32("cpu")


def test_a_spectral_layer_keeps_float32_under_autocast():
    from neuralop.layers.spectral_convolution import SpectralConv

    layer, x = bench_pde.nn.mend_spectral_layers(SpectralConv(2, 2, (4, 4))), torch.rand(1, 2, 9, 9)
    with torch.autocast("cpu", torch.bfloat16):
        narrowed = layer(x)
    assert torch.equal(narrowed, layer(x))
