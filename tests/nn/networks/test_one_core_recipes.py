"""The variants of `full` that train the paper's networks on one core."""

import pytest
import torch

from bench_pde.data.suites import load_suite
from bench_pde.models.entries import find_entry
from bench_pde.nn import UNetSeq

ARCHITECTURE = {"channels", "unets", "activation", "coordinates", "modes", "layers", "padding"}


@pytest.mark.parametrize("network", ["mlnet", "unetseq", "fno"])
def test_a_variant_keeps_the_architecture_and_runs_only_when_it_is_named(network):
    suite = load_suite("full")
    paper, variant = (find_entry(suite, name).options for name in (network, f"{network}-one-core"))
    changed = {option for option in paper if paper[option] != variant[option]}
    assert "epochs" in changed and not changed & ARCHITECTURE
    assert f"{network}-one-core" not in suite.models


def test_he_initialisation_carries_a_signal_through_a_deep_u_net():
    def change_on_coarsest_scale(network):
        unet, seen = network.unets[0], []
        while unet.inner:
            unet = unet.inner
        unet.register_forward_hook(lambda layer, inputs, output: seen.append(output))
        network(torch.randn(2, 1, 81, 81))
        return float((seen[0][0] - seen[0][1]).detach().std())

    torch.manual_seed(0)
    network = UNetSeq(5, channels=16, unets=1)
    assert change_on_coarsest_scale(network) < 0.01
    network.initialise_for_relu()
    assert 0.1 < change_on_coarsest_scale(network) < 10
