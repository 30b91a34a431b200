"""Between a grid and features on a coarser one, where a network is far cheaper to run."""

from torch import Tensor, nn
from torch.nn import functional

from bench_pde.arguments import require_counts, whole
from bench_pde.fem.grid import level_cells


def interpolated(x: Tensor, factor: int = 2) -> Tensor:
    """Bilinear interpolation: (batch, channels, n+1, n+1) -> the same on `factor` n cells."""
    nodes = factor * (x.shape[-1] - 1) + 1
    return functional.interpolate(x, size=nodes, mode="bilinear", align_corners=True)


def zeroed(layer: nn.Conv2d) -> nn.Conv2d:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def patch_stride(cells: int, halvings: int) -> int:
    """Return the step between the nodes of a coarser level.

    Parameters
    ----------
    cells
        The grid has so many cells a side, and one node more.
    halvings
        How many levels down, or as many as there are.
    """
    levels = level_cells(cells)
    return levels[-1] // levels[-whole(halvings, "halvings", 0) - 1 :][0]


class FromPatches(nn.Module):
    """Features at every `stride`-th node -> one field: a smooth part, and each node's detail.

    Parameters
    ----------
    channels, stride
        As `to_patches` had them.
    """

    # A detail costs more in H1 than a smooth change of the same size, so it must learn slower.
    DETAIL = 0.5

    def __init__(self, channels: int, stride: int) -> None:
        super().__init__()
        require_counts(channels=channels, stride=stride)
        self.stride = stride
        self.layer = zeroed(nn.Conv2d(channels, 1 + stride**2, 3, padding=1))

    def forward(self, features: Tensor) -> Tensor:
        parts = self.layer(features)
        smooth = interpolated(parts[:, :1], self.stride)
        nodes = smooth.shape[-1]
        details = functional.pixel_shuffle(parts[:, 1:], self.stride)[..., :nodes, :nodes]
        return smooth + self.DETAIL / self.stride * details


def to_patches(channels: int, stride: int, fields: int = 1) -> nn.Conv2d:
    """Fields -> features at every `stride`-th node, from the cells around that node.

    Parameters
    ----------
    channels
        Of the features.
    stride
        In nodes.
    fields
        The channels of the input.
    """
    require_counts(channels=channels, stride=stride, fields=fields)
    return nn.Conv2d(fields, channels, 2 * stride + 1, stride=stride, padding=stride)


def _resized(x: Tensor, nodes: int, mode: str) -> Tensor:
    if x.shape[-1] != nodes:
        x = functional.interpolate(x, nodes, mode=mode, align_corners=True)
    return x


class OnOwnGrid(nn.Module):
    """Runs a network of fixed `cells` on any grid: it samples kappa, and interpolates u.

    Parameters
    ----------
    network, cells
        The network, and the grid that it needs.
    """

    def __init__(self, network: nn.Module, cells: int) -> None:
        super().__init__()
        require_counts(cells=cells)
        self.network, self.nodes = network, cells + 1

    def forward(self, kappa: Tensor) -> Tensor:
        u = self.network(_resized(kappa, self.nodes, "bilinear"))
        return _resized(u, kappa.shape[-1], "bicubic")


class _Padded(nn.Module):
    def __init__(self, network: nn.Module, extra: int) -> None:
        super().__init__()
        self.network, self.extra = network, extra

    def forward(self, kappa: Tensor) -> Tensor:
        u: Tensor = self.network(functional.pad(kappa, (0, self.extra) * 2, "replicate"))
        return u[..., : -self.extra, : -self.extra]


def padded(network: nn.Module, extra: int) -> nn.Module:
    """Return a module that runs a network on a larger grid, and cuts its result to size.

    Parameters
    ----------
    network, extra
        The network, and how many more cells a side it needs.
    """
    return _Padded(network, extra) if whole(extra, "extra", 0) else network
