"""A plain U-Net, the usual neural network for images.

It follows Gupta and Brandstetter, arXiv 2209.15616, with residual blocks, group normalisation, GELU
and concatenated skip connections. This version has no attention, and upsamples by bilinear
interpolation.

It reads log kappa, and trains with the SOAP optimiser on the benchmark's H1 loss. Its paper uses
Adam and an L1 or L2 loss.
"""

import math
from functools import partial

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn.functional import interpolate

from bench_pde import TorchBaseline
from bench_pde.nn import Normalisation, SoapSchedule, convolution


class Block(nn.Module):
    """A residual block of two convolutions, each after a normalisation and an activation."""

    def __init__(self, channels: int, normalised: bool, dimension: int) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for _ in range(2):
            norm = nn.GroupNorm(math.gcd(channels, 4), channels) if normalised else nn.Identity()
            layer = convolution(channels, channels, 3, padding=1, dimension=dimension)
            self.layers.extend([norm, nn.GELU(), layer])

    def forward(self, x: Tensor) -> Tensor:
        update: Tensor = self.layers(x)
        return x + update


class Scale(nn.Module):
    """One scale of the U-Net, which contains all coarser scales.

    `widths` lists the number of channels of this scale and of each coarser scale.
    """

    def __init__(self, widths: list[int], blocks: int, normalised: bool, dimension: int) -> None:
        super().__init__()
        width, *coarser = widths
        layer = partial(convolution, dimension=dimension)
        self.mode = "bilinear" if dimension == 2 else "trilinear"
        self.before, self.after = (
            nn.Sequential(*(Block(width, normalised, dimension) for _ in range(blocks)))
            for _ in range(2)
        )
        self.inner = None
        if coarser:
            self.inner = nn.Sequential(
                layer(width, coarser[0], 3, stride=2, padding=1),
                Scale(coarser, blocks, normalised, dimension),
                layer(coarser[0], width, 1),
            )
            self.join = layer(2 * width, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        x = self.before(x)
        if self.inner:
            below = interpolate(self.inner(x), x.shape[2:], mode=self.mode, align_corners=True)
            x = self.join(torch.cat([x, below], 1))
        result: Tensor = self.after(x)
        return result


class Unet(TorchBaseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("fields",)
    channels_last = True

    class Options(TorchBaseline.Options, SoapSchedule):
        log_kappa: bool = True
        normalisation: Normalisation = "smoothed"
        channels: PositiveInt = 16
        """The number of channels on the finest level. It doubles on each coarser level."""
        max_channels: PositiveInt = 64
        """The largest number of channels on any level."""
        blocks: PositiveInt = 1
        """The number of residual blocks on each level."""
        group_norm: bool = True
        """Whether the residual blocks use group normalisation."""

    def network(self) -> nn.Module:
        options, dimension = self.options, self.task.dimension
        widths = [min(options.channels << k, options.max_channels) for k in range(self.levels)]
        last = convolution(widths[0], 1, 3, padding=1, bias=False, dimension=dimension)
        nn.init.zeros_(last.weight)
        first = convolution(self.field_count, widths[0], 3, padding=1, dimension=dimension)
        scales = Scale(widths, options.blocks, options.group_norm, dimension)
        return nn.Sequential(first, scales, last)
