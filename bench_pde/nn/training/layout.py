"""Chooses the memory layout, channels first or last, in which a network trains faster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from bench_pde.nn.networks.layers import CHANNELS_LAST, set_layout
from bench_pde.nn.training.memory import samples_that_fit, shrinking
from bench_pde.system.timing import least_seconds

# Without AVX-512, an x86 processor takes up to twice as long to train a channels-last convolution
# that reads more numbers than this of one sample. On a cube, channels-last is faster at every size.
LARGE_INPUT = 2**20


@contextmanager
def convolution_inputs(network: nn.Module) -> Iterator[list[int]]:
    """Yield a list that collects the input size per sample of each `nn.Conv2d` run in the block."""
    sizes: list[int] = []

    def note(_: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        sizes.extend(x.shape[-3:].numel() for x in arguments[:1])

    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, nn.Conv2d):
                hooks.enter_context(layer.register_forward_pre_hook(note))
        yield sizes


def suits_channels_last(sizes: list[int]) -> bool:
    """Return whether convolutions of these input sizes should be channels-last on this CPU."""
    # A rule decides, since a timing would make results vary between runs.
    lacks_avx512 = torch.backends.cpu.get_cpu_capability() == "AVX2"
    return not lacks_avx512 or max(sizes, default=0) <= LARGE_INPUT


def choose_layout(
    network: nn.Module,
    sizes: list[int],
    forward: Callable[[int], Sequence[Tensor]],
    batch_size: int,
    dimension: int,
) -> None:
    """Put the network's weights into the memory layout that is faster on their device.

    On a CPU, the input `sizes` of the convolutions decide. On a GPU, both layouts are timed on a
    micro-batch, by calling `forward` with its number of samples.
    """
    weights = [parameter for parameter in network.parameters() if parameter.requires_grad]
    device = next(network.parameters()).device
    if device.type == "cpu":
        if suits_channels_last(sizes):
            set_layout(network, CHANNELS_LAST[dimension], dimension)
        return

    def step(count: int) -> None:
        torch.autograd.grad(sum(x.sum() for x in forward(count)), weights, allow_unused=True)  # type: ignore[arg-type]

    def fastest_layout(count: int) -> torch.memory_format:
        seconds = {}
        for layout in (torch.contiguous_format, CHANNELS_LAST[dimension]):
            set_layout(network, layout, dimension)
            seconds[layout] = least_seconds(partial(step, count), str(device))
        return min(seconds, key=seconds.__getitem__)

    with torch.enable_grad():
        count = min(batch_size, samples_that_fit(network, partial(forward, 1)))
        best, _ = shrinking(fastest_layout, count, count)
    set_layout(network, best, dimension)
