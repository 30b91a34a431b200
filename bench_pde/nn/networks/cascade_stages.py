"""The stages of a network that is trained level by level.

Fields have the shape (batch, n+1, n+1), with a third axis of nodes if the stage's `boundary` is a
cube's. A stage gets standardised log kappa on its own level. It predicts the solution's deviation
from the mean field there, because that makes the best use of the digits of float32. Further inputs
are channels beside kappa. If there is an obstacle, the last channel is the smallest deviation that
the obstacle allows.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from bench_pde.fem.boundary import ZERO, Boundary
from bench_pde.nn.losses import squared_h1_norm, zero_boundary
from bench_pde.nn.networks.gated import GatedRefiner, GatedUNets
from bench_pde.nn.networks.layers import first_nodes, unshuffled
from bench_pde.nn.networks.patches import interpolated
from bench_pde.nn.networks.symmetries import Symmetry, symmetries
from bench_pde.nn.prolongation import subsampled

# A SampleLoss takes the indices of some samples, and returns the squared error of each.
SampleLoss = Callable[[Tensor], Tensor]
# This is the number of nodes that a network predicts at once. On a CPU, their features should fit
# into the cache.
PIECE_NODES = {"cpu": 2**14}


def _piece_nodes(x: Tensor, dimension: int) -> int:
    """Return the number of nodes to predict at once on the device of `x`."""
    # A piece of a cube is larger, or it would be mostly rim.
    return PIECE_NODES.get(x.device.type, 2**20) * (1 if dimension == 2 else 4)


def spread(x: Tensor) -> Tensor:
    """Return the root mean square of `x`, or 1 if that is zero."""
    size = x.square().mean().sqrt()
    return torch.where(size > 0, size, 1.0)


def with_channels(x: Tensor, dimension: int) -> Tensor:
    """Add a channel axis of length 1 to a batch of fields, unless it has a channel axis."""
    return x if x.ndim == dimension + 2 else x[:, None]


def _mirrored(x: Tensor, before: int, after: int, odd: Boundary | None = None) -> Tensor:
    """Extend a batch of fields by reflection, with `before` and `after` nodes along each axis.

    The reflection is odd, about the field's own boundary values, on the Dirichlet boundaries of
    `odd`. It is even on the other boundaries. The extension may be longer than the field itself.
    """
    cells = x.shape[-1] - 1
    positions = torch.arange(-before, cells + 1 + after, device=x.device)
    crossings, folded = positions.div(cells, rounding_mode="floor"), positions % (2 * cells)
    for axis in range(1, x.ndim):
        near, far = odd.fixed[2 * axis - 2 : 2 * axis] if odd else (0, 0)
        ends = x.narrow(axis, 0, 1), x.narrow(axis, cells, 1)
        x = x.index_select(axis, torch.minimum(folded, 2 * cells - folded))
        if near or far:
            # Count how often the near boundary is crossed between a position and the field.
            near_crossings = torch.where(crossings < 0, 1 - crossings, crossings) // 2
            is_inverted = (
                near * near_crossings + far * (crossings.abs() - near_crossings)
            ) % 2 == 1
            along_axis = (-1, *[1] * (x.ndim - 1 - axis))
            is_inverted, is_before = is_inverted.view(along_axis), (crossings < 0).view(along_axis)
            x = torch.where(is_inverted, 2 * torch.where(is_before, *ends) - x, x)
    return x


def _prolonged(u: Tensor) -> Tensor:
    """Interpolate a batch of fields onto the next finer grid, linearly along each axis."""
    return interpolated(u[:, None])[:, 0]


def _joined(own: Tensor, shared: Tensor) -> Tensor:
    """Append the channels that all samples share to the channels of each sample."""
    together = torch.cat([own, shared.expand(len(own), *shared.shape[1:])], 1)
    # This makes the tensor channels-last, in a way that `vmap` supports.
    return together.movedim(1, -1).contiguous().movedim(-1, 1)


class FirstStage(nn.Module):
    """The stage that predicts the whole solution on a coarse level.

    Its input `kappa` may have a channel axis with several fields. If `symmetric` is true, the stage
    also trains on the images under the mesh's symmetries, and predicts the mean over all images.
    """

    scale: Tensor

    def __init__(
        self,
        cells: int,
        channels: int,
        unets: int,
        *,
        symmetric: bool = False,
        boundary: Boundary = ZERO,
        has_obstacle: bool = False,
        **shape: int,
    ) -> None:
        super().__init__()
        self.dimension = dimension = boundary.dimension
        self.network = GatedUNets(
            cells, channels=channels, unets=unets, dimension=dimension, **shape
        )
        self.symmetric, self.boundary, self.has_obstacle = symmetric, boundary, has_obstacle
        self.mirrors = symmetries(dimension)[: None if symmetric else 1]
        self.register_buffer("scale", torch.ones(()))

    def _mean_over_mirrors(self, mirrors: Sequence[Symmetry], kappa: Tensor) -> Tensor:
        """Predict u for each of these mirror images in one batch, mirror back, and average."""
        fields = kappa[:, :-1] if self.has_obstacle else with_channels(kappa, self.dimension)
        images = self.network(torch.cat([mirror(fields) for mirror in mirrors])).chunk(len(mirrors))
        pairs = zip(mirrors, images, strict=True)
        u = torch.stack([mirror.inverse(x) for mirror, x in pairs]).mean(0)
        u = self.scale * zero_boundary(u[:, 0], self.boundary)
        return u.maximum(kappa[:, -1]) if self.has_obstacle else u

    def forward(self, kappa: Tensor) -> Tensor:
        nodes = len(self.mirrors) * self.network.position.shape[2:].numel()
        pieces = kappa.split(max(_piece_nodes(kappa, self.dimension) // nodes, 1))
        return torch.cat([self._mean_over_mirrors(self.mirrors, piece) for piece in pieces])

    def calibrate(self, u: Tensor) -> None:
        """Set the scale of the output from the training targets `u`."""
        self.scale.copy_(spread(u))

    def loss(self, kappa: Tensor, u: Tensor) -> SampleLoss:
        """Return a function that maps indices of these samples to their squared H1 errors."""

        def loss(rows: Tensor) -> Tensor:
            number = int(torch.randint(len(self.mirrors), ())) if self.symmetric else 0
            error = self._mean_over_mirrors([self.mirrors[number]], kappa[rows]) - u[rows]
            return squared_h1_norm(error / self.scale, dimension=self.dimension)

        return loss


class FineStage(nn.Module):
    """A stage that corrects the prediction of the level below.

    The correction is local, so the stage can train on crops.
    """

    mean: Tensor
    # `scales` holds the typical sizes of four things: the slopes of the coarse deviation, the
    # slopes of the mean, the correction of the mean, and the output.
    scales: Tensor

    def __init__(
        self,
        cells: int,
        channels: int,
        layers: int,
        boundary: Boundary = ZERO,
        *,
        further: int = 0,
        has_obstacle: bool = False,
    ) -> None:
        super().__init__()
        self.dimension = dimension = boundary.dimension
        # Each input has one folded field of its own, and an obstacle gives two more.
        folded = 2**dimension * (1 + further + (2 if has_obstacle else 0))
        self.network = GatedRefiner(folded + 1, folded + 2 * dimension, channels, layers, dimension)
        self.boundary, self.has_obstacle = boundary, has_obstacle
        self.register_buffer("mean", torch.zeros(1, *[cells + 1] * dimension))
        self.register_buffer("scales", torch.ones(4))

    def _slopes(self, coarse: Tensor) -> Tensor:
        """Return the differences of a coarse field along each axis, as channels with a rim."""
        x = _mirrored(coarse, self.network.rim, self.network.rim + 1, self.boundary)
        inner = (slice(None), *[slice(x.shape[-1] - 1)] * self.dimension)
        return torch.stack([x.diff(dim=axis)[inner] for axis in range(1, x.ndim)], 1)

    def _folded(self, fine: Tensor, odd: Boundary | None = None) -> Tensor:
        """Fold a fine field onto the coarse grid, with a block of fine nodes as the channels."""
        rim = 2 * self.network.rim
        return unshuffled(_mirrored(fine, rim, rim + 1, odd)[:, None], 2)

    def _mean_parts(self) -> tuple[Tensor, Tensor]:
        """Return the slopes of the mean on the coarse grid, and its folded fine-grid correction."""
        coarse = subsampled(self.mean, 2, self.dimension)
        return self._slopes(coarse), self._folded(self.mean - _prolonged(coarse), self.boundary)

    def _inputs(self, kappa: Tensor, coarse: Tensor) -> list[Tensor]:
        """Return the four groups of channels that the refining network reads.

        The first two groups form its kappa input, and the last two form its u input. In each pair,
        the first group differs between samples, and the second group is shared by all samples.
        """
        rim, cells, dimension = self.network.rim, coarse.shape[-1] - 1, self.dimension
        inside = pad(kappa.new_ones(1, 1, *[cells] * dimension), (rim, rim + 1) * dimension)
        slopes, correction = self._mean_parts()
        mean = torch.cat([slopes / self.scales[1], correction / self.scales[2]], 1)
        gates = with_channels(kappa, dimension).unbind(1)
        linear = self._slopes(coarse) / self.scales[0]
        if self.has_obstacle:
            # Where u touches the obstacle, its correction equals the obstacle's correction. The gap
            # tells the network where that is.
            psi, gap = gates[-1] + self.mean, _prolonged(coarse) - gates[-1]
            psi_correction = (psi - _prolonged(subsampled(psi, 2, dimension))) / self.scales[3]
            gates = (*gates[:-1], psi_correction, (gap / self.scales[3]).asinh() / 4)
        first, *others = map(self._folded, gates)
        return [torch.cat([first, *others], 1), inside, torch.cat([linear, *others], 1), mean]

    def forward(self, kappa: Tensor, coarse: Tensor) -> Tensor:
        """Predict the deviation on this level, from kappa and the deviation on the level below.

        Small fields are predicted several at a time, and a large field in bands of rows.
        """
        folded, inside, slopes, mean = self._inputs(kappa, coarse)
        nodes, rim = coarse.shape[-1], self.network.rim
        piece, whole = _piece_nodes(kappa, self.dimension), nodes**self.dimension
        height, size = math.ceil(nodes / math.ceil(whole / piece)), max(piece // whole, 1)
        correction = kappa.new_empty(len(kappa), 1, *[2 * nodes] * self.dimension)
        for first, top in itertools.product(range(0, len(kappa), size), range(0, nodes, height)):
            samples, rows = slice(first, first + size), slice(top, top + height + 2 * rim)
            correction[samples, :, 2 * top : 2 * (top + height)] = self.network(
                _joined(folded[samples, :, rows], inside[:, :, rows]),
                _joined(slopes[samples, :, rows], mean[:, :, rows]),
            )
        correction = zero_boundary(first_nodes(correction, -1)[:, 0], self.boundary)
        u = _prolonged(coarse) + self.scales[3] * correction
        return u.maximum(kappa[:, -1]) if self.has_obstacle else u

    def calibrate(self, mean: Tensor, coarse: Tensor, u: Tensor) -> None:
        """Store the mean solution, and set the scales from training inputs and targets."""
        self.mean.copy_(mean)
        parts = (self._slopes(coarse), *self._mean_parts(), u - _prolonged(coarse))
        self.scales.copy_(torch.stack([spread(part) for part in parts]))

    def loss(self, kappa: Tensor, coarse: Tensor, u: Tensor, crop: int) -> SampleLoss:
        """Return a function that gives the squared H1 seminorms of the errors of some samples.

        Each error is measured on a random crop, each of whose sides has `crop` coarse nodes.
        """
        nodes, dimension = coarse.shape[-1], self.dimension
        crop, one_more = min(crop, nodes), (0, 1) * dimension
        folded, inside, slopes, mean = self._inputs(kappa, coarse)
        targets, *lower_bounds = (
            pad((x - _prolonged(coarse)) / self.scales[3], one_more)[:, None]
            for x in ([u, kappa[:, -1]] if self.has_obstacle else [u])
        )
        free = pad(zero_boundary(torch.ones_like(u[:1]), self.boundary), one_more)[:, None]

        def loss(rows: Tensor) -> Tensor:
            # Crops that overhang are moved inside, so the boundary is seen as often as the rest.
            centres = torch.randint(nodes, (len(rows), dimension))
            corners = (centres - crop // 2).clamp(0, nodes - crop)

            def cut(x: Tensor, size: int, step: int = 1) -> Tensor:
                """Stack the crop of `x` for each sample. `step` is 2 if `x` is on the fine grid."""
                places = zip((rows % len(x)).tolist(), (step * corners).tolist(), strict=True)
                return torch.stack(
                    [x[k, :, *(slice(i, i + size) for i in corner)] for k, corner in places]
                )

            wide = [cut(x, crop + 2 * self.network.rim) for x in (folded, inside, slopes, mean)]
            output: Tensor = self.network(_joined(*wide[:2]), _joined(*wide[2:]))
            output = output.maximum(cut(lower_bounds[0], 2 * crop, 2)) if lower_bounds else output
            error = output * cut(free, 2 * crop, 2) - cut(targets, 2 * crop, 2)
            axes = [*range(1, error.ndim)]
            first, *others = (error.diff(dim=axis).square().mean(axes) for axis in axes[1:])
            return sum(others, first)

        return loss
