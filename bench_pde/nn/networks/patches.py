"""Layers that convert between a grid and a coarser grid, on which a network is far cheaper."""

from torch import Tensor, nn
from torch.nn import functional

from bench_pde.arguments import require_counts, whole
from bench_pde.fem.grid import level_cells


def interpolated(x: Tensor, factor: int = 2) -> Tensor:
    """Interpolate (batch, channels, n+1, n+1) bilinearly onto a grid of `factor` * n cells."""
    nodes = factor * (x.shape[-1] - 1) + 1
    return functional.interpolate(x, size=nodes, mode="bilinear", align_corners=True)


def zeroed(layer: nn.Conv2d) -> nn.Conv2d:
    """Set all parameters of a layer to zero, and return the layer."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def patch_stride(cells: int, halvings: int) -> int:
    """Return the distance between the nodes of a coarser level, counted in fine cells.

    Parameters
    ----------
    cells
        The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
    halvings
        The number of levels to go down. If the grid has fewer levels, the coarsest level is used.
    """
    levels = level_cells(cells)
    index = max(len(levels) - 1 - whole(halvings, "halvings", 0), 0)
    return levels[-1] // levels[index]


class FromPatches(nn.Module):
    """A layer that turns features at every `stride`-th node into one field on the whole grid.

    The field is the sum of a smooth, interpolated part and of a detail at each node.

    Parameters
    ----------
    channels
        The number of feature channels, as given to `to_patches`.
    stride
        The distance between the nodes that have features, as given to `to_patches`.
    """

    # A detail has a larger H1 norm than a smooth change of the same size, so details must be
    # learned more slowly.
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
    """Return a convolution that turns fields into features at every `stride`-th node.

    The features at a node are computed from the patch of cells around that node.

    Parameters
    ----------
    channels
        The number of feature channels.
    stride
        The distance between the nodes that get features, counted in cells.
    fields
        The number of input channels, which is one for each input field.
    """
    require_counts(channels=channels, stride=stride, fields=fields)
    return nn.Conv2d(fields, channels, 2 * stride + 1, stride=stride, padding=stride)


def _resized(x: Tensor, nodes: int, mode: str) -> Tensor:
    """Interpolate fields onto a grid with `nodes` nodes along each side."""
    if x.shape[-1] != nodes:
        x = functional.interpolate(x, nodes, mode=mode, align_corners=True)
    return x


class OnOwnGrid(nn.Module):
    """A wrapper that lets a network for one fixed grid run on any grid.

    The wrapper resamples kappa onto the network's grid, and interpolates the predicted u back.

    Parameters
    ----------
    network
        The network to wrap.
    cells
        The number of cells along each side of the grid that the network needs.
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
    """Return a module that pads its input, runs a network, and crops the result to the old size.

    Parameters
    ----------
    network
        The network to wrap.
    extra
        The number of cells to add along each axis.
    """
    return _Padded(network, extra) if whole(extra, "extra", 0) else network
