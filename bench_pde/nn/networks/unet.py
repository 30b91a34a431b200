"""A light U-Net: two 3 x 3 convolutions a scale, and 5 x 5 strided ones between scales."""

from collections.abc import Callable

from torch import Tensor, nn
from torch.nn import functional

from bench_pde.arguments import require_counts

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": functional.relu,
    "gelu": functional.gelu,
}


def downsampling(inputs: int, outputs: int) -> nn.Conv2d:
    """2n+1 nodes -> n+1 nodes, centred on the nodes that both grids share."""
    return nn.Conv2d(inputs, outputs, 5, stride=2, padding=2)


def upsampling(inputs: int, outputs: int) -> nn.ConvTranspose2d:
    return nn.ConvTranspose2d(inputs, outputs, 5, stride=2, padding=2)


class UNet(nn.Module):
    """(batch, channels, m, m) -> the same shape, through `depth` scales, for any m.

    The skip connection is a sum.
    """

    def __init__(self, channels: int, depth: int, *, activation: str = "relu") -> None:
        super().__init__()
        require_counts(channels=channels, depth=depth)
        self.activation = ACTIVATIONS[activation]
        self.first = nn.Conv2d(channels, channels, 3, padding=1)
        self.last = nn.Conv2d(channels, channels, 3, padding=1)
        self.inner = UNet(channels, depth - 1, activation=activation) if depth > 1 else None
        if self.inner:
            self.down = downsampling(channels, channels)
            self.up = upsampling(channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        x = self.activation(self.first(x))
        if self.inner:
            coarse = self.activation(self.inner(self.activation(self.down(x))))
            x = x + self.up(coarse, output_size=x.shape[-2:])
        return self.last(x)  # type: ignore[no-any-return]
