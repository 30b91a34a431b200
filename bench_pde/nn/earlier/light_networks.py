"""ML-Net and UNetSeq of release 0.1, which sum their skips and work at half resolution."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle

from bench_pde.arguments import require_counts
from bench_pde.nn.networks.paper import unets_by_level, with_coordinates
from bench_pde.nn.networks.unet import ACTIVATIONS, downsampling, upsampling


class UNet(nn.Module):
    """A U-Net with `depth` scales, whose skip connections are sums.

    It maps (batch, channels, m, m) to the same shape, for any m.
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


class _Level(nn.Module):
    """A sequence of U-Nets that each see kappa and correct the features so far.

    Above the coarsest level it works at half resolution, and its four output channels
    interleave to the level's grid.
    """

    def __init__(self, channels: int, depth: int, unets: int, activation: str) -> None:
        super().__init__()
        self.unets = nn.ModuleList(
            UNet(channels, depth, activation=activation) for _ in range(unets)
        )
        self.upscale = 2 if depth > 1 else 1
        self.head = nn.Conv2d(channels, self.upscale**2, 3, padding=1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, kappa: Tensor, features: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
        for unet in self.unets:
            features = features + unet(features + kappa)
        return features, pixel_shuffle(self.head(features), self.upscale)[..., :nodes, :nodes]


class MLNet(nn.Module):
    """A network from kappa (batch, 1, n+1, n+1) to a scaled correction for each level.

    `unets` counts the U-Nets on each level, coarsest first. The coarsest level has twice the
    channels. `coordinates` adds x1 and x2 to the input, which the paper does not.
    """

    def __init__(
        self,
        levels: int,
        *,
        channels: int = 32,
        unets: Sequence[int] | None = None,
        activation: str = "relu",
        coordinates: bool = False,
    ) -> None:
        super().__init__()
        require_counts(levels=levels, channels=channels)
        self.activation, self.coordinates = ACTIVATIONS[activation], coordinates
        widths = [3 if coordinates else 1, *[channels] * (levels - 1)]
        self.downs = nn.ModuleList(downsampling(width, channels) for width in widths[:-1])
        self.widen = nn.Conv2d(widths[-1], 2 * channels, 1)
        # The two coarsest levels work on the same grid, so only the width changes between them.
        self.ups = nn.ModuleList(
            upsampling(channels, channels) if level else nn.Conv2d(2 * channels, channels, 1)
            for level in range(levels - 1)
        )
        self.levels = nn.ModuleList(
            _Level(channels if level else 2 * channels, level + 1, count, activation)
            for level, count in enumerate(unets_by_level(levels, unets))
        )

    def forward(self, kappa: Tensor, levels: int | None = None) -> list[Tensor]:
        """Return the corrections, coarsest first, of all levels or of the coarsest `levels`."""
        pyramid = [with_coordinates(kappa) if self.coordinates else kappa]
        for down in self.downs:
            pyramid.insert(0, self.activation(down(pyramid[0])))
        coarsest = self.widen(pyramid[0])
        features, output = self.levels[0](coarsest, coarsest, coarsest.shape[-1])
        outputs = [output]
        for level in range(1, levels or len(self.levels)):
            half = pyramid[level - 1]
            size = {"output_size": half.shape[-2:]} if level > 1 else {}
            features = self.ups[level - 1](features, **size)
            features, output = self.levels[level](half, features, pyramid[level].shape[-1])
            outputs.append(output)
        return outputs


class UNetSeq(nn.Module):
    """A network from kappa (batch, 1, n+1, n+1) to u, which is ML-Net's finest level alone."""

    def __init__(
        self,
        levels: int,
        *,
        channels: int = 64,
        unets: int = 3,
        activation: str = "relu",
        coordinates: bool = False,
    ) -> None:
        super().__init__()
        require_counts(levels=levels, channels=channels, unets=unets)
        self.activation, self.coordinates = ACTIVATIONS[activation], coordinates
        self.down = downsampling(3 if coordinates else 1, channels)
        self.level = _Level(channels, max(levels, 2), unets, activation)

    def forward(self, kappa: Tensor) -> Tensor:
        half = self.activation(self.down(with_coordinates(kappa) if self.coordinates else kappa))
        return self.level(half, half, kappa.shape[-1])[1]  # type: ignore[no-any-return]
