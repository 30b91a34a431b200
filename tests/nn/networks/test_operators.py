"""The networks that the field competes with, against what their papers say of them."""

import importlib.util

import numpy as np
import pytest
import torch

import bench_pde
from bench_pde.nn.training.normaliser import FieldSums
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from support import ROOT, nodes

MODELS = ["unet", "transolver", "cno", "deeponet", "pca-net", "mgno", "uno", "tfno"]


def adapter_module(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "baselines" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("model", MODELS)
def test_it_learns_and_takes_a_finer_grid(model):
    (job,) = select_jobs(Request.of("smoke", [model], ["threshold-9"]))
    job.entry.options["epochs"] = 20
    fitted, (train, validation) = job.entry.create(bench_pde.Task(job.case, 20)), job.samples()
    fitted.fit(train, validation)
    y, u = validation.y, validation.u[:]
    predicted = fitted.predict(y, validation.kappa[:])
    error, of_mean = (np.linalg.norm(v - u) for v in (predicted, train.u[:].mean(0)))
    assert error < 0.8 * of_mean
    kappa = np.stack([job.case.coefficient(one, 40) for one in y])
    finer = fitted.transferred(bench_pde.Task(job.case, 40)).predict(y, kappa)
    assert finer.shape == kappa.shape
    if model in ("cno", "deeponet", "pca-net"):
        assert finer[:, ::2, ::2] == pytest.approx(predicted, abs=1e-6)


def test_cnos_filter_keeps_slow_waves_and_removes_those_that_would_alias():
    resampling = adapter_module("cno").resampling

    def wave(periods, cells):
        return torch.cos(2 * torch.pi * periods * torch.linspace(0, 1, cells + 1))

    for source, target in ((40, 80), (80, 40)):
        error = resampling(source, target) @ wave(4, source) - wave(4, target)
        assert error[6:-6].abs().max() < 0.01
    assert (resampling(80, 40) @ wave(34, 80))[3:-3].abs().max() < 0.02


def test_slice_attention_is_its_papers_sums():
    torch.manual_seed(0)
    layer, x = adapter_module("transolver").SliceAttention(6, 2, 4), torch.randn(1, 5, 5, 6)
    keys, values = layer.project(x.permute(0, 3, 1, 2))[0].reshape(2, 2, 3, 25).mT
    heads = []
    for key, value, sharpness in zip(keys, values, layer.sharpness, strict=True):
        weights = (sharpness * key @ layer.slices.T).softmax(1)
        tokens = torch.stack([w @ value / w.sum() for w in weights.T])
        q, k, v = layer.attend(tokens).chunk(3, 1)
        heads.append(weights @ (q @ k.T / 3**0.5).softmax(1) @ v)
    expected = layer.mix(torch.cat(heads, 1)).view_as(x)
    torch.testing.assert_close(layer(x), expected, atol=1e-5, rtol=1e-4)


def test_a_smoothed_mean_keeps_the_slow_wave_and_the_zero_boundary():
    x, y = (np.pi * axis for axis in nodes(80))
    slow, moments = np.sin(x) * np.sin(y), FieldSums()
    moments.add(np.stack([slow + np.sin(50 * x) * np.sin(y)] * 2))
    assert bench_pde.mean_relative_error(moments.smoothed().mean, slow) < 0.02
