"""A neural operator: a U-Net without aliasing (CNO).

Its activation functions run on a grid twice as fine, between low-pass filters. It follows Raonić et
al., arXiv 2302.01178. This version filters with a Lanczos window, and lifts and projects with one
convolution each. It has no batch normalisation, as its batches are small.

It reads log kappa, and trains with the SOAP optimiser on the benchmark's H1 loss. Its paper uses
Adam and an L1 or L2 loss. On another grid, it resamples kappa onto its own grid and interpolates u
back.
"""

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import leaky_relu

from bench_pde import TorchBaseline
from bench_pde.nn import Normalisation, OnOwnGrid, SoapSchedule

# The filters reach this number of cells of the coarser grid to each side.
REACH = 3


def resampling(source: int, target: int) -> Tensor:
    """Return a windowed sinc filter from `source` to `target` cells, as a matrix on the nodes."""
    offsets = torch.linspace(0, 1, target + 1)[:, None] - torch.linspace(0, 1, source + 1)
    offsets *= min(source, target)
    weights = offsets.sinc() * (offsets / REACH).sinc() * (offsets.abs() < REACH)
    return weights / weights.sum(1, keepdim=True)


class Activation(nn.Module):
    """A leaky ReLU on a grid twice as fine, followed by a low-pass filter onto `target` cells."""

    up: Tensor
    down: Tensor

    def __init__(self, cells: int, target: int) -> None:
        super().__init__()
        self.register_buffer("up", resampling(cells, 2 * cells), persistent=False)
        self.register_buffer("down", resampling(2 * cells, target), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.down @ leaky_relu(self.up @ (x @ self.up.T)) @ self.down.T


def convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def block(inputs: int, outputs: int, cells: int, target: int) -> nn.Sequential:
    return nn.Sequential(convolution(inputs, outputs), Activation(cells, target))


class Residual(nn.Module):
    def __init__(self, channels: int, cells: int) -> None:
        super().__init__()
        self.layers = block(channels, channels, cells, cells).append(
            convolution(channels, channels)
        )

    def forward(self, x: Tensor) -> Tensor:
        update: Tensor = self.layers(x)
        return x + update


class Scale(nn.Module):
    """One scale of the U-Net, which contains all coarser scales.

    Its residual blocks lie on the skip connection.
    """

    def __init__(self, widths: list[int], cells: int, blocks: int, neck_blocks: int) -> None:
        super().__init__()
        width, *coarser = widths
        count = blocks if coarser else neck_blocks
        self.skip = nn.Sequential(*(Residual(width, cells) for _ in range(count)))
        self.inner = None
        if coarser:
            self.inner = nn.Sequential(
                block(width, coarser[0], cells, cells // 2),
                Scale(coarser, cells // 2, blocks, neck_blocks),
                block(coarser[0], width, cells // 2, cells),
            )
            self.join = block(2 * width, width, cells, cells)

    def forward(self, x: Tensor) -> Tensor:
        skip: Tensor = self.skip(x)
        return self.join(torch.cat([skip, self.inner(x)], 1)) if self.inner else skip


class Cno(TorchBaseline):
    revision = 1
    inputs = ("fields",)

    class Options(TorchBaseline.Options, SoapSchedule):
        log_kappa: bool = True
        normalisation: Normalisation = "smoothed"
        channels: PositiveInt = 16
        """The number of channels on the finest level. It doubles on each coarser level."""
        max_channels: PositiveInt = 64
        """The largest number of channels on any level."""
        blocks: NonNegativeInt = 1
        """The number of residual blocks on each skip connection."""
        neck_blocks: PositiveInt = 4
        """The number of residual blocks on the coarsest level."""

    def network(self) -> nn.Module:
        options, cells = self.options, self.task.cells
        widths = [min(options.channels << k, options.max_channels) for k in range(self.levels)]
        last = convolution(widths[0], 1)
        nn.init.zeros_(last.weight)
        scales = Scale(widths, cells, options.blocks, options.neck_blocks)
        first = block(self.field_count, widths[0], cells, cells)
        return OnOwnGrid(nn.Sequential(first, scales, last), cells)
