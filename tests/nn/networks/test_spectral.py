import numpy as np
import pytest
import torch
from neuralop.layers.spectral_convolution import SpectralConv

import bench_pde
from bench_pde.data.suites import load_suite
from bench_pde.models.entries import find_entry
from bench_pde.nn import mend_spectral_layers
from bench_pde.system.files import builtin_suites


def low_modes(nodes):
    """A constant, and waves that run forwards and backwards along the first axis."""
    x, y = torch.meshgrid(*[2 * torch.pi * torch.arange(nodes) / nodes] * 2, indexing="ij")
    return 1 + torch.sin(x) + 2 * torch.cos(y) + torch.sin(x + y + 1) - 3 * torch.cos(y - x + 2)


@pytest.mark.parametrize("name", ["fno", "tfno", "fno-compact", "uno"])
@pytest.mark.parametrize("suite", builtin_suites())
def test_identity_weights_keep_low_modes_on_the_grids_of_every_suite(suite, name, monkeypatch):
    definition = load_suite(suite)
    task = bench_pde.Task(bench_pde.get_case("uniform-10"), definition.cells)
    entry = find_entry(definition, name)
    entry.options["channels"] = 2
    network, calls = entry.create(task).module, []
    for layer in network.modules():
        if isinstance(layer, SpectralConv):
            layer.register_forward_hook(lambda one, x, out: calls.append((one, x[0], out)))
    with torch.no_grad():
        network(torch.ones(1, 1, task.cells + 1, task.cells + 1))
    assert len(calls) >= 2
    for layer, given, returned in list(calls):
        shape = layer.weight.shape
        identity = torch.eye(*shape[:2], dtype=torch.cfloat)[..., None, None].expand(*shape)
        monkeypatch.setattr(layer.weight, "to_tensor", identity.clone)
        output = layer(low_modes(given.shape[-1]).expand_as(given), returned.shape[-2:])
        torch.testing.assert_close(
            (output - layer.bias)[0, 0], low_modes(returned.shape[-1]), atol=1e-4, rtol=0
        )


@pytest.mark.parametrize(("nodes", "modes"), [(9, 4), (23, 8), (12, 6), (12, 5), (8, 8), (7, 12)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_layer_equals_a_product_of_numpys_spectra(nodes, modes, dimension):
    torch.manual_seed(0)
    layer = mend_spectral_layers(SpectralConv(2, 3, (modes,) * dimension))
    x, axes = torch.randn(4, 2, *[nodes] * dimension), range(2, 2 + dimension)
    rows, columns = min(modes, nodes), min(modes, nodes) // 2 + 1
    kept, stored = (
        (..., *np.ix_(*[first + np.arange(rows)] * (dimension - 1), np.arange(columns)))
        for first in (-(rows // 2), (modes - rows) // 2)
    )
    weight = layer.weight.to_tensor().detach().numpy()[stored]
    given = np.fft.rfftn(x.numpy(), axes=axes)
    spectrum = np.zeros((4, 3, *given.shape[2:]), complex)
    spectrum[kept] = np.einsum("bi...,io...->bo...", given[kept], weight)
    expected = np.fft.irfftn(spectrum, x.shape[2:], axes)
    assert np.abs((layer(x) - layer.bias).detach().numpy() - expected).max() < 1e-5
