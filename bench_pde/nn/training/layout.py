"""Whether a network's convolutions run faster with their channels last."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

# Without AVX-512, an x86 processor takes up to twice as long to train a channels-last convolution
# that reads more numbers than this of one sample.
LARGE_INPUT = 2**20


@contextmanager
def convolution_inputs(network: nn.Module) -> Iterator[list[int]]:
    """How many numbers of one sample each convolution reads, in the calls made meanwhile."""
    sizes: list[int] = []

    def note(_: nn.Module, given: tuple[Tensor, ...]) -> None:
        sizes.extend(x.shape[-3:].numel() for x in given[:1])

    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, nn.Conv2d):
                hooks.enter_context(layer.register_forward_pre_hook(note))
        yield sizes


def suits_channels_last(device: torch.device, sizes: list[int]) -> bool:
    is_narrow = device.type == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX2"
    return not is_narrow or max(sizes, default=0) <= LARGE_INPUT
