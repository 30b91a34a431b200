"""Layers that convert between a grid and a coarser grid, on which a network is far cheaper."""

from torch import Tensor, nn
from torch.nn import functional

from bench_pde.arguments import require_counts, whole
from bench_pde.fem.boundary import Index
from bench_pde.fem.grid import level_cells
from bench_pde.fem.omitted_dimension import dimension_to_build
from bench_pde.nn.networks.layers import LINEAR, Convolution, convolution, first_nodes, shuffled


def interpolated(x: Tensor, factor: int = 2) -> Tensor:
    """Interpolate (batch, channels, ...) linearly along each axis, from n to `factor` * n cells."""
    nodes = factor * (x.shape[-1] - 1) + 1
    return functional.interpolate(x, size=nodes, mode=LINEAR[x.ndim - 2], align_corners=True)


def zeroed(layer: Convolution) -> Convolution:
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
    dimension
        The number of axes of one field, which is 2 by default. With 3, each shape has a third axis
        of nodes. A model on a cube must give it.
    """

    # A detail has a larger H1 norm than a smooth change of the same size, so details must be
    # learned more slowly.
    DETAIL = 0.5

    def __init__(self, channels: int, stride: int, *, dimension: int | None = None) -> None:
        super().__init__()
        dimension = dimension_to_build(dimension)
        require_counts(channels=channels, stride=stride)
        self.stride = stride
        outputs = 1 + stride**dimension
        self.layer = zeroed(convolution(channels, outputs, 3, padding=1, dimension=dimension))

    def forward(self, features: Tensor) -> Tensor:
        parts = self.layer(features)
        smooth = interpolated(parts[:, :1], self.stride)
        details = first_nodes(shuffled(parts[:, 1:], self.stride), smooth.shape[-1])
        return smooth + self.DETAIL / self.stride * details


def to_patches(
    channels: int, stride: int, fields: int = 1, *, dimension: int | None = None
) -> Convolution:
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
    dimension
        The number of axes of one field, which is 2 by default. With 3, each shape has a third axis
        of nodes. A model on a cube must give it.
    """
    require_counts(channels=channels, stride=stride, fields=fields)
    return convolution(
        fields, channels, 2 * stride + 1, stride=stride, padding=stride, dimension=dimension
    )


def _resized(x: Tensor, nodes: int, mode: str) -> Tensor:
    """Interpolate fields onto a grid with `nodes` nodes along each side."""
    if x.shape[-1] != nodes:
        x = functional.interpolate(x, nodes, mode=mode, align_corners=True)
    return x


class OnOwnGrid(nn.Module):
    """A wrapper that lets a network for one fixed grid run on any grid.

    The wrapper resamples kappa onto the network's grid, and interpolates the predicted u back. That
    interpolation is cubic on a square, and linear on a cube.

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
        dimension = kappa.ndim - 2
        u = self.network(_resized(kappa, self.nodes, LINEAR[dimension]))
        return _resized(u, kappa.shape[-1], "bicubic" if dimension == 2 else LINEAR[dimension])


class _Padded(nn.Module):
    def __init__(self, network: nn.Module, extra: int) -> None:
        super().__init__()
        self.network, self.extra = network, extra

    def forward(self, kappa: Tensor) -> Tensor:
        dimension = kappa.ndim - 2
        u: Tensor = self.network(functional.pad(kappa, (0, self.extra) * dimension, "replicate"))
        inside: Index = (..., *[slice(-self.extra)] * dimension)
        return u[inside]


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
