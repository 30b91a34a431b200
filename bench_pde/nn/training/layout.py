"""Whether a network's convolutions run faster with their channels last."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

# Without AVX-512, an x86 processor takes up to twice as long to train a channels-last convolution
# that reads more numbers than this of one sample.
NARROW_VECTORS, LARGE_INPUT = ("AVX2",), 2**20


def suits_channels_last(network: nn.Module, device: torch.device, call: Callable[[], None]) -> bool:
    """`call` runs the network on one sample."""
    if device.type != "cpu" or torch.backends.cpu.get_cpu_capability() not in NARROW_VECTORS:
        return True
    sizes = [0]

    def note(_: nn.Module, given: tuple[Tensor, ...]) -> None:
        sizes.extend(x.shape[-3:].numel() for x in given[:1])

    layers = (one for one in network.modules() if isinstance(one, nn.Conv2d))
    hooks = [layer.register_forward_pre_hook(note) for layer in layers]
    call()
    for hook in hooks:
        hook.remove()
    return max(sizes) <= LARGE_INPUT
