"""Networks in which features of kappa multiply (gate) the features of the solution.

The solution's features pass through linear layers only. The solution depends on kappa through
products, such as kappa times a gradient. A gate forms such a product in one layer, whereas
activation functions need many layers to imitate it.
"""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from bench_pde.arguments import require_counts
from bench_pde.fem.grid import level_cells
from bench_pde.fem.omitted_dimension import dimension_to_build
from bench_pde.nn.networks.layers import Convolution, convolution, doubling, shuffled
from bench_pde.nn.networks.patches import (
    FromPatches,
    interpolated,
    patch_stride,
    to_patches,
    zeroed,
)

# Each entry of the position field sees little gradient, so it is scaled to learn faster.
POSITION_GAIN = 10.0


def _inner(x: Tensor, like: Tensor) -> Tensor:
    """Crop `x` on all sides to the size of `like`, which unpadded convolutions have shrunk."""
    rim = (x.shape[-1] - like.shape[-1]) // 2
    return x[:, :, *[slice(rim, -rim)] * (x.ndim - 2)] if rim else x


class _Gated(nn.Module):
    """A residual layer that computes x + second(first(x) * (1 + gate(kappa features))).

    Without padding, its output is smaller by one node on each side.
    """

    def __init__(self, channels: int, dimension: int, *, padded: bool) -> None:
        super().__init__()
        layer = partial(convolution, dimension=dimension)
        self.first = layer(channels, channels, 3, padding=int(padded), bias=False)
        self.gate = layer(channels, channels, 1)
        self.second = layer(channels, channels, 3 if padded else 1, padding="same", bias=False)

    def forward(self, x: Tensor, kappa: Tensor) -> Tensor:
        y = self.first(x)
        update: Tensor = self.second(torch.addcmul(y, y, self.gate(_inner(kappa, y))))
        return _inner(x, y) + update


def _down(channels: int, dimension: int) -> Convolution:
    """Return a convolution from a grid to the next coarser grid."""
    return convolution(channels, channels, 3, stride=2, padding=1, dimension=dimension)


class _GatedUNet(nn.Module):
    """A U-Net that passes down and up through all scales, and adds to the features of each.

    It takes and returns a list with the features of each scale, finest first.
    """

    def __init__(self, channels: int, scales: int, dimension: int) -> None:
        super().__init__()
        self.before = nn.ModuleList(_Gated(channels, dimension, padded=True) for _ in range(scales))
        self.after = nn.ModuleList(_Gated(channels, dimension, padded=True) for _ in range(scales))
        self.downs = nn.ModuleList(_down(channels, dimension) for _ in range(scales - 1))
        self.ups = nn.ModuleList(
            doubling(channels, channels, 3, dimension) for _ in range(scales - 1)
        )

    def forward(self, features: list[Tensor], kappas: list[Tensor]) -> list[Tensor]:
        updated: list[Tensor] = []
        for scale, x in enumerate(features):
            x = x + self.downs[scale - 1](updated[-1]) if scale else x
            updated.append(self.before[scale](x, kappas[scale]))
        for scale, x in reversed(list(enumerate(updated))):
            x = x + self.ups[scale](updated[scale + 1]) if scale < len(self.ups) else x
            updated[scale] = self.after[scale](x, kappas[scale])
        return updated


class GatedUNets(nn.Module):
    """A sequence of gated U-Nets, in which features of kappa multiply the features of u.

    The network maps inputs of shape (batch, fields, n+1, n+1) to u of shape (batch, 1, n+1, n+1).

    Parameters
    ----------
    cells
        The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
    channels
        The number of channels of each U-Net.
    unets
        The number of U-Nets.
    halvings
        The number of times that the network halves the grid before it applies its U-Nets. The
        U-Nets then span all levels from there down to the coarsest.
    fields
        The number of input channels, which is one for each input field.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each shape has a third axis
        of nodes. A model on a cube must give it.
    """

    def __init__(
        self,
        cells: int,
        *,
        channels: int = 16,
        unets: int = 2,
        halvings: int = 1,
        fields: int = 1,
        dimension: int | None = None,
    ) -> None:
        super().__init__()
        dimension = dimension_to_build(dimension)
        require_counts(cells=cells, channels=channels, unets=unets, fields=fields)
        stride, layer = patch_stride(cells, halvings), partial(convolution, dimension=dimension)
        scales, nodes = len(level_cells(cells // stride)), cells // stride + 1
        self.entries = nn.ModuleList(
            _down(channels, dimension)
            if scale
            else nn.Sequential(to_patches(channels, stride, fields, dimension=dimension), nn.GELU())
            for scale in range(scales)
        )
        self.encoders = nn.ModuleList(
            nn.Sequential(
                layer(channels, channels, 3, padding=1),
                nn.GELU(),
                layer(channels, channels, 3, padding=1),
            )
            for _ in range(scales)
        )
        self.start = layer(channels, channels, 1)
        self.position = nn.Parameter(torch.zeros(1, channels, *[nodes] * dimension))
        self.unets = nn.ModuleList(_GatedUNet(channels, scales, dimension) for _ in range(unets))
        self.heads = nn.ModuleList(
            zeroed(layer(channels, 1, 3, padding=1)) for _ in range(scales - 1)
        )
        self.last = FromPatches(channels, stride, dimension=dimension)

    def forward(self, kappa: Tensor) -> Tensor:
        kappas, x = [], kappa
        for entry, encoder in zip(self.entries, self.encoders, strict=True):
            x = entry(x)
            x = x + encoder(x)
            kappas.append(x)
        first = self.start(kappas[0]) + POSITION_GAIN * self.position
        features = [first, *(kappa.new_zeros(()) for _ in self.heads)]
        for unet in self.unets:
            features = unet(features, kappas)
        # Each scale adds to the output with half the weight of the next coarser scale, so that all
        # scales have a similar effect on the H1 norm.
        u, weight = torch.zeros_like(features[-1][:, :1]), 1.0
        for head, x in zip(self.heads, features[:0:-1], strict=True):
            u, weight = interpolated(u + weight * head(x)), weight / 2
        finest: Tensor = self.last(features[0])
        return interpolated(u, self.last.stride) + weight * finest


class GatedRefiner(nn.Module):
    """A network that maps features of kappa and of u to a correction on the next finer level.

    Nothing is padded, so a crop gives exactly the values of the whole field. Both inputs have the
    shape (batch, channels, m + 2 rim, m + 2 rim), and the output has the shape (batch, 1, 2m, 2m).
    On a cube, each shape has a third such axis.
    """

    def __init__(
        self, kappa_inputs: int, u_inputs: int, channels: int, layers: int, dimension: int
    ) -> None:
        super().__init__()
        self.rim, layer = layers + 1, partial(convolution, dimension=dimension)
        self.kappa = layer(kappa_inputs, channels, 3)
        self.encoder = layer(channels, channels, 3)
        self.start = layer(u_inputs, channels, 3, bias=False)
        self.layers = nn.ModuleList(
            _Gated(channels, dimension, padded=False) for _ in range(layers)
        )
        self.head = zeroed(layer(channels, 2**dimension, 1))

    def forward(self, kappa: Tensor, u: Tensor) -> Tensor:
        kappa = gelu(self.kappa(kappa))
        encoded = gelu(self.encoder(kappa))
        kappa, x = _inner(kappa, encoded) + encoded, self.start(u)
        for layer in self.layers:
            x = layer(x, kappa)
        return shuffled(self.head(x), 2)
