"""PyTorch's layers for fields on squares and on cubes, under one name for both.

The functions take tensors of shape (batch, channels, ...), so they know the dimension.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from bench_pde.fem.omitted_dimension import dimension_to_build

Convolution = nn.Conv2d | nn.Conv3d
TransposedConvolution = nn.ConvTranspose2d | nn.ConvTranspose3d

# The name of `interpolate`'s linear mode, and the channels-last memory format, in each dimension.
LINEAR = {2: "bilinear", 3: "trilinear"}
CHANNELS_LAST = {2: torch.channels_last, 3: torch.channels_last_3d}
# On a CPU, PyTorch convolves a lone sample with a 3 x 3 x 3 kernel about ten times as slowly as a
# sample of a batch, unless the sample has more numbers than this in each slice of its last axis.
SLOW_SLICE = 20_480


class _CubeConvolution(nn.Conv3d):
    """An `nn.Conv3d` that avoids the two cases in which PyTorch is slow on a CPU."""

    def forward(self, input: Tensor) -> Tensor:
        x = input
        if x.device.type != "cpu" or x.ndim != 5 or self.groups > 1:
            return super().forward(x)
        keeps_nodes = self.stride == (1, 1, 1) and self.padding in ("same", (0, 0, 0))
        if keeps_nodes and self.kernel_size == (1, 1, 1) and self.weight.stride(-1) > 1:
            # The weight is channels-last, but PyTorch would move the channels to the front.
            mixed = functional.linear(x.movedim(1, -1), self.weight.flatten(1), self.bias)
            return mixed.movedim(-1, 1)
        if len(x) == 1 and self.kernel_size[-1] <= 3 and x.shape[:-1].numel() <= SLOW_SLICE:
            return super().forward(torch.cat([x, x]))[:1]
        return super().forward(x)


def convolution(
    inputs: int, outputs: int, kernel: int, *, dimension: int | None = None, **options: Any
) -> Convolution:
    """Return a `torch.nn.Conv2d` for fields on a square, or a `torch.nn.Conv3d` for a cube.

    Parameters
    ----------
    inputs
        The number of input channels.
    outputs
        The number of output channels.
    kernel
        The number of nodes along each side of the kernel.
    dimension
        The number of axes of one field, which is 2 by default. A model on a cube must give it.
    options
        Further arguments of PyTorch's layer, such as `padding` and `stride`.
    """
    layer = nn.Conv2d if dimension_to_build(dimension) == 2 else _CubeConvolution
    return layer(inputs, outputs, kernel, **options)


def doubling(inputs: int, outputs: int, kernel: int, dimension: int) -> TransposedConvolution:
    """Return a transposed convolution from n+1 to 2n+1 nodes, with a kernel of an odd size."""
    layer = nn.ConvTranspose2d if dimension == 2 else nn.ConvTranspose3d
    return layer(inputs, outputs, kernel, stride=2, padding=kernel // 2)


def first_nodes(x: Tensor, nodes: int) -> Tensor:
    """Keep the first `nodes` nodes along each axis. A negative number drops that many instead."""
    return x[:, :, *[slice(nodes)] * (x.ndim - 2)]


def shuffled(x: Tensor, factor: int) -> Tensor:
    """Spread each node's channels over `factor` nodes along each axis, as `pixel_shuffle` does."""
    if x.ndim == 4:
        return functional.pixel_shuffle(x, factor)
    blocks = torch.unflatten(x, 1, (-1, factor, factor, factor)).permute(0, 1, 5, 2, 6, 3, 7, 4)
    return blocks.reshape(*blocks.shape[:2], *(factor * side for side in x.shape[2:]))


def unshuffled(x: Tensor, factor: int) -> Tensor:
    """Gather `factor` nodes along each axis into channels. This is the inverse of `shuffled`."""
    if x.ndim == 4:
        return functional.pixel_unshuffle(x, factor)
    sides = [count for side in x.shape[2:] for count in (side // factor, factor)]
    return x.reshape([*x.shape[:2], *sides]).permute(0, 1, 3, 5, 7, 2, 4, 6).flatten(1, 4)


def set_layout(network: nn.Module, layout: torch.memory_format, dimension: int) -> None:
    """Store each of the network's tensors that has channels and a field's axes in this layout."""
    # `Module.to` fails if a network has tensors with four axes and tensors with five.
    for tensor in (*network.parameters(), *network.buffers()):
        if tensor.dim() == dimension + 2:
            tensor.data = tensor.data.to(memory_format=layout)
