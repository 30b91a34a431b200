"""The paper's U-Net.

It has two 3 x 3 convolutions on each scale, and strided 5 x 5 convolutions between the scales.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from bench_pde.arguments import require_counts
from bench_pde.fem.omitted_dimension import dimension_to_build
from bench_pde.nn.networks.layers import Convolution, TransposedConvolution, convolution, doubling

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": functional.relu,
    "gelu": functional.gelu,
}


def downsampling(inputs: int, outputs: int, dimension: int = 2) -> Convolution:
    """Return a convolution from 2n+1 to n+1 nodes, centred on the nodes that both grids share."""
    return convolution(inputs, outputs, 5, stride=2, padding=2, dimension=dimension)


def upsampling(inputs: int, outputs: int, dimension: int = 2) -> TransposedConvolution:
    """Return a transposed convolution from n+1 to 2n+1 nodes."""
    return doubling(inputs, outputs, 5, dimension)


class UNet(nn.Module):
    """A U-Net that maps the shape (batch, inputs, m, m) to (batch, channels, m, m), for any m.

    Parameters
    ----------
    inputs
        The number of input channels.
    channels
        The number of channels of the hidden layers and of the output.
    depth
        The number of scales, including the finest.
    activation
        The activation function, which is "relu" or "gelu".
    dimension
        The number of axes of one field, which is 2 by default. With 3, each shape has a third axis
        of nodes. A model on a cube must give it.
    """

    def __init__(
        self,
        inputs: int,
        channels: int,
        depth: int,
        *,
        activation: str = "relu",
        dimension: int | None = None,
    ) -> None:
        super().__init__()
        dimension = dimension_to_build(dimension)
        require_counts(inputs=inputs, channels=channels, depth=depth)
        self.activation = ACTIVATIONS[activation]
        self.first = convolution(inputs, channels, 3, padding=1, dimension=dimension)
        self.inner = None
        if depth > 1:
            self.down = downsampling(channels, channels, dimension)
            self.inner = UNet(
                channels, channels, depth - 1, activation=activation, dimension=dimension
            )
            self.up = upsampling(channels, channels, dimension)
        joined = 2 * channels if self.inner else channels
        self.last = convolution(joined, channels, 3, padding=1, dimension=dimension)

    def forward(self, x: Tensor) -> Tensor:
        x = self.activation(self.first(x))
        if self.inner:
            coarse = self.inner(self.activation(self.down(x)))
            x = torch.cat([x, self.activation(self.up(coarse, output_size=x.shape[2:]))], dim=1)
        return self.activation(self.last(x))
