import pytest
import torch

import bench_pde


class Wide(bench_pde.TorchBaseline):
    channels_last = True

    def network(self):
        return torch.nn.Sequential(torch.nn.Conv2d(1, 64, 1), torch.nn.Conv2d(64, 1, 3, padding=1))


@pytest.mark.parametrize(
    ("vectors", "cells", "is_last"),
    [("AVX2", 80, True), ("AVX2", 160, False), ("AVX512", 160, True)],
)
def test_only_large_convolutions_on_narrow_vectors_keep_their_channels_first(
    vectors, cells, is_last, monkeypatch
):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: vectors)
    layer = Wide.create(bench_pde.Task(bench_pde.get_case("uniform-10"), cells)).module[1]
    assert layer.weight.is_contiguous(memory_format=torch.channels_last) == is_last
    assert not layer._forward_pre_hooks
