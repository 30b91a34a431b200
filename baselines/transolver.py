"""A neural operator with attention between a few learned slices of the grid (Transolver).

It follows Wu et al., arXiv 2402.02366. This version reads its input and writes its output through
3 x 3 convolutions, instead of node by node.

It reads log kappa, and trains with the SOAP optimiser on the benchmark's H1 loss. Its paper uses
Adam and an L1 or L2 loss.
"""

from typing import Self

import torch
from pydantic import NonNegativeInt, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from bench_pde import TorchBaseline
from bench_pde.nn import FromPatches, Normalisation, SoapSchedule, patch_stride, to_patches

# A node's position is encoded by its distances to a square lattice with this number of points along
# each side.
ANCHORS = 8


class SliceAttention(nn.Module):
    """An attention layer in which each head divides the nodes among slices.

    The weighted means of the slices attend to each other.
    """

    def __init__(self, channels: int, heads: int, slices: int) -> None:
        super().__init__()
        self.heads, width = heads, channels // heads
        self.project = nn.Conv2d(channels, 2 * channels, 3, padding=1)
        self.slices = nn.Parameter(nn.init.orthogonal_(torch.empty(slices, width)))
        self.sharpness = nn.Parameter(torch.full((heads, 1, 1), 2.0))
        self.attend = nn.Linear(width, 3 * width, bias=False)
        self.mix = nn.Linear(channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        """Apply the attention to features of shape (batch, rows, columns, channels)."""
        both = self.project(x.permute(0, 3, 1, 2)).flatten(2).unflatten(1, (2, self.heads, -1))
        # The nodes are the last axis, because a softmax over few slices is then several times
        # faster.
        keys, values = both.contiguous().unbind(1)
        shares = ((self.sharpness * self.slices) @ keys).softmax(-2)
        tokens = shares @ values.mT / (shares.sum(-1, keepdim=True) + 1e-5)
        tokens = scaled_dot_product_attention(*self.attend(tokens).chunk(3, -1))
        mixed: Tensor = self.mix((tokens.mT @ shares).flatten(1, 2).mT)
        return mixed.view_as(x)


class Block(nn.Module):
    def __init__(self, channels: int, heads: int, slices: int) -> None:
        super().__init__()
        self.attention = nn.Sequential(
            nn.LayerNorm(channels), SliceAttention(channels, heads, slices)
        )
        self.pointwise = nn.Sequential(
            nn.LayerNorm(channels),
            nn.Linear(channels, channels),
            nn.GELU(),
            nn.Linear(channels, channels),
        )

    def forward(self, x: Tensor) -> Tensor:
        for layer in (self.attention, self.pointwise):
            x = x + layer(x)
        return x


def lattice(side: int, like: Tensor) -> Tensor:
    """Return the points of a `side` x `side` lattice on the unit square, as rows of (x1, x2)."""
    line = torch.linspace(0, 1, side, dtype=like.dtype, device=like.device)
    return torch.cartesian_prod(line, line)


class Network(nn.Module):
    def __init__(
        self, stride: int, fields: int, channels: int, layers: int, heads: int, slices: int
    ) -> None:
        super().__init__()
        self.kappa = to_patches(2 * channels, stride, fields)
        self.position = nn.Linear(ANCHORS**2, 2 * channels, bias=False)
        self.blocks = nn.Sequential(
            nn.GELU(),
            nn.Linear(2 * channels, channels),
            *(Block(channels, heads, slices) for _ in range(layers)),
            nn.LayerNorm(channels),
        )
        self.last = FromPatches(channels, stride)

    def forward(self, kappa: Tensor) -> Tensor:
        x = self.kappa(kappa).permute(0, 2, 3, 1)
        distances = (lattice(x.shape[1], x)[:, None] - lattice(ANCHORS, x)).norm(dim=-1)
        x = self.blocks(x + self.position(distances).view(x.shape[1:]))
        u: Tensor = self.last(x.permute(0, 3, 1, 2))
        return u


class Transolver(TorchBaseline):
    revision = 1
    inputs = ("fields",)
    channels_last = True

    class Options(TorchBaseline.Options, SoapSchedule):
        log_kappa: bool = True
        normalisation: Normalisation = "smoothed"
        channels: PositiveInt = 32
        """The number of channels of each layer."""
        layers: PositiveInt = 4
        """The number of attention layers."""
        heads: PositiveInt = 4
        """The number of attention heads."""
        slices: PositiveInt = 32
        """The number of learned slices among which the nodes are divided."""
        halvings: NonNegativeInt = 0
        """The number of times that the network halves the suite's grid before its main layers.

        Each node of the coarser grid holds the features of a patch of the fine grid.
        """

        @model_validator(mode="after")
        def heads_share_the_channels(self) -> Self:
            if self.channels % self.heads:
                raise ValueError("channels must be a multiple of heads")
            return self

    def network(self) -> nn.Module:
        shape = self.options.model_dump(include={"channels", "layers", "heads", "slices"})
        return Network(
            patch_stride(self.task.cells, self.options.halvings), self.field_count, **shape
        )
