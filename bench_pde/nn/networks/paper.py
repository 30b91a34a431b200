"""ML-Net and UNetSeq, as Heiß, Gühring and Eigel built them.

Both networks work at full resolution, and concatenate their skip connections. The paper's section 4
and first appendix give the design, and the authors' published code gives the details.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from bench_pde.arguments import require_counts
from bench_pde.errors import UsageError
from bench_pde.fem.omitted_dimension import dimension_to_build
from bench_pde.nn.networks.layers import (
    Convolution,
    TransposedConvolution,
    convolution,
    first_nodes,
    shuffled,
)
from bench_pde.nn.networks.unet import ACTIVATIONS, UNet, downsampling, upsampling

# These numbers of U-Nets give each level about 800,000 parameters. Each level beyond the seventh
# gets one U-Net.
PAPER_UNETS = (11, 9, 5, 4, 3, 2, 2)


def unets_by_level(levels: int, unets: Sequence[int] | None) -> Sequence[int]:
    """Return the number of U-Nets on each level, which is `unets` or else the paper's choice."""
    unets = unets or (*PAPER_UNETS, *[1] * levels)[:levels]
    if len(unets) != levels:
        example = f"unets={[*unets, *[1] * levels][:levels]}".replace(" ", "")
        raise UsageError(
            f"the option unets has {len(unets)} entries, but needs one for each of the grid's "
            f'{levels} levels. Pass --option "{example}", or set {example} for this model under '
            "[options] in your suite file."
        )
    return unets


def with_coordinates(kappa: Tensor) -> Tensor:
    """Append the coordinate along each axis, scaled to [-1, 1], as one more channel each."""
    x = torch.linspace(-1, 1, kappa.shape[-1], dtype=kappa.dtype, device=kappa.device)
    coordinates = torch.meshgrid(*[x] * (kappa.ndim - 2), indexing="ij")
    return torch.cat([kappa, *(values.expand_as(kappa[:, :1]) for values in coordinates)], dim=1)


def _unets(widths: Sequence[int], depth: int, activation: str, dimension: int) -> nn.ModuleList:
    """Return a sequence of U-Nets, each of which maps one of the `widths` to the next."""
    pairs = pairwise(widths)
    return nn.ModuleList(
        UNet(a, b, depth, activation=activation, dimension=dimension) for a, b in pairs
    )


class _Level(nn.Module):
    """One level of ML-Net. `level` counts from 1 for the coarsest, up to `levels`."""

    def __init__(
        self,
        level: int,
        levels: int,
        *,
        inputs: int,
        channels: int,
        unets: int,
        activation: str,
        dimension: int,
    ) -> None:
        super().__init__()
        self.activation = ACTIVATIONS[activation]
        layer = partial(convolution, dimension=dimension)
        strided = (layer(channels, channels, 3, stride=2, padding=1) for _ in range(levels - level))
        self.from_kappa = nn.ModuleList([layer(inputs, channels, 1), *strided])
        if level == 1:
            widths = [channels, *[2 * channels] * (unets - 1), channels]
            self.head = layer(channels, 1, 3, padding=1)
        else:
            widths = [2 * channels, *[channels] * unets]
            self.up = upsampling(channels, channels, dimension)
            self.head = downsampling(channels, 2**dimension, dimension)
        self.unets = _unets(widths, level, activation, dimension)
        self.shortcut = layer(widths[0], channels, 1)

    def forward(self, x: Tensor, below: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return this level's features and its correction.

        `x` is kappa on the finest grid, and `below` holds the features of the level below.
        """
        for layer in self.from_kappa:
            x = self.activation(layer(x))
        if below is not None:
            x = torch.cat([x, self.activation(self.up(below, output_size=x.shape[2:]))], dim=1)
        features = x
        for number, unet in enumerate(self.unets, 1):
            is_between = 1 < number < len(self.unets)
            features = features + unet(features) if is_between else unet(features)
        features = features + self.shortcut(x)
        output, nodes = self.head(features), x.shape[-1]
        return features, output if below is None else first_nodes(shuffled(output, 2), nodes)


class MLNet(nn.Module):
    """The paper's ML-Net, which has a sequence of U-Nets for each grid level.

    The network maps kappa of shape (batch, 1, n+1, n+1) to a list with a scaled correction for each
    level, coarsest first.

    Parameters
    ----------
    levels
        The number of nested grid levels, as `bench_pde.level_cells` counts them.
    channels
        The number of channels of each U-Net.
    unets
        The number of U-Nets on each level, coarsest first. The default is the paper's numbers.
    activation
        The activation function, which is "relu" or "gelu".
    coordinates
        Whether the nodes' coordinates are added as input channels. The paper does not add them.
    fields
        The number of input channels, which is one for each input field.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each shape has a third axis
        of nodes. A model on a cube must give it.
    """

    def __init__(
        self,
        levels: int,
        *,
        channels: int = 32,
        unets: Sequence[int] | None = None,
        activation: str = "relu",
        coordinates: bool = False,
        fields: int = 1,
        dimension: int | None = None,
    ) -> None:
        super().__init__()
        dimension = dimension_to_build(dimension)
        require_counts(levels=levels, channels=channels)
        self.coordinates = coordinates
        inputs = fields + (dimension if coordinates else 0)
        self.levels = nn.ModuleList(
            _Level(
                k,
                levels,
                inputs=inputs,
                channels=channels,
                unets=count,
                activation=activation,
                dimension=dimension,
            )
            for k, count in enumerate(unets_by_level(levels, unets), 1)
        )

    def forward(self, kappa: Tensor, levels: int | None = None) -> list[Tensor]:
        """Predict the correction of each level, or of only the `levels` coarsest levels."""
        x = with_coordinates(kappa) if self.coordinates else kappa
        features, outputs = None, []
        for level in list(self.levels)[:levels]:
            features, output = level(x, features)
            outputs.append(output)
        return outputs


class UNetSeq(nn.Module):
    """The paper's UNetSeq, which is a sequence of U-Nets that each span all grid levels.

    The network maps kappa of shape (batch, 1, n+1, n+1) to u of the same shape.

    Parameters
    ----------
    levels
        The number of nested grid levels, as `bench_pde.level_cells` counts them.
    channels
        The number of channels of each U-Net.
    unets
        The number of U-Nets.
    activation
        The activation function, which is "relu" or "gelu".
    coordinates
        Whether the nodes' coordinates are added as input channels. The paper does not add them.
    fields
        The number of input channels, which is one for each input field.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each shape has a third axis
        of nodes. A model on a cube must give it.
    """

    def __init__(
        self,
        levels: int,
        *,
        channels: int = 64,
        unets: int = 3,
        activation: str = "relu",
        coordinates: bool = False,
        fields: int = 1,
        dimension: int | None = None,
    ) -> None:
        super().__init__()
        dimension = dimension_to_build(dimension)
        require_counts(levels=levels, channels=channels, unets=unets)
        self.coordinates = coordinates
        inputs = fields + (dimension if coordinates else 0)
        self.unets = _unets([inputs, *[channels] * unets], levels, activation, dimension)
        self.head = convolution(channels, 1, 1, dimension=dimension)

    def initialise_for_relu(self) -> None:
        """Draw weights that keep a signal's size through each layer (He et al., 2015).

        With PyTorch's default weights a signal shrinks in every layer, so the coarse scales of a
        deep U-Net barely reach its output at first. The last layer starts at zero.
        """
        for layer in self.modules():
            if isinstance(layer, Convolution | TransposedConvolution):
                taps = math.prod(layer.kernel_size)
                # An output of a transposed convolution is reached by only some of the taps.
                used = taps / math.prod(layer.stride) if layer.transposed else taps
                nn.init.normal_(layer.weight, std=math.sqrt(2 / (layer.in_channels * used)))
                nn.init.zeros_(layer.get_parameter("bias"))
        nn.init.zeros_(self.head.weight)

    def forward(self, kappa: Tensor) -> Tensor:
        first, *others = self.unets
        features = first(with_coordinates(kappa) if self.coordinates else kappa)
        for unet in others:
            features = features + unet(features)
        return self.head(features)  # type: ignore[no-any-return]
