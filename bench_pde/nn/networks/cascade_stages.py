"""The stages of a network that is trained level by level.

Fields have the shape (batch, n+1, n+1). A stage gets standardised log kappa on its own level. It
predicts the solution's deviation from the mean field there, because that makes the best use of the
digits of float32. Further inputs are channels beside kappa. If there is an obstacle, the last
channel is the smallest deviation that the obstacle allows.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_unshuffle

from bench_pde.fem.boundary import UNKNOWN, ZERO, Boundary
from bench_pde.nn.losses import squared_h1_norm, zero_boundary
from bench_pde.nn.networks.gated import GatedRefiner, GatedUNets
from bench_pde.nn.networks.patches import interpolated

# A SampleLoss takes the indices of some samples, and returns the squared error of each.
SampleLoss = Callable[[Tensor], Tensor]
Mirror = Callable[[Tensor], Tensor]
# These reflections leave the mesh and the equation unchanged. Each is its own inverse.
SYMMETRIES: tuple[Mirror, ...] = (
    lambda x: x,
    lambda x: x.mT,
    lambda x: x.flip(-2, -1),
    lambda x: x.flip(-2, -1).mT,
)
# This is the number of nodes that a network predicts at once. On a CPU, their features should fit
# into the cache.
PIECE_NODES = {"cpu": 2**14}


def _piece_nodes(x: Tensor) -> int:
    """Return the number of nodes to predict at once on the device of `x`."""
    return PIECE_NODES.get(x.device.type, 2**20)


def spread(x: Tensor) -> Tensor:
    """Return the root mean square of `x`, or 1 if that is zero."""
    size = x.square().mean().sqrt()
    return torch.where(size > 0, size, 1.0)


def with_channels(x: Tensor) -> Tensor:
    """Add a channel axis of length 1 to a batch of fields, unless it has a channel axis."""
    return x if x.ndim == 4 else x[:, None]


def _mirrored(x: Tensor, before: int, after: int, odd: Boundary = UNKNOWN) -> Tensor:
    """Extend fields by reflection, with `before` and `after` extra nodes along each axis.

    The reflection is odd, about the field's own boundary values, on the Dirichlet boundaries of
    `odd`. It is even on the other boundaries. The extension may be longer than the field itself.
    """
    cells = x.shape[-1] - 1
    positions = torch.arange(-before, cells + 1 + after, device=x.device)
    crossings, folded = positions.div(cells, rounding_mode="floor"), positions % (2 * cells)
    for axis, (near, far) in ((-2, odd.fixed[:2]), (-1, odd.fixed[2:])):
        ends = x.narrow(axis, 0, 1), x.narrow(axis, cells, 1)
        x = x.index_select(axis, torch.minimum(folded, 2 * cells - folded))
        if near or far:
            # Count how often the near boundary is crossed between a position and the square.
            near_crossings = torch.where(crossings < 0, 1 - crossings, crossings) // 2
            is_inverted = (
                near * near_crossings + far * (crossings.abs() - near_crossings)
            ) % 2 == 1
            is_inverted, is_before = (
                v[:, None] if axis == -2 else v for v in (is_inverted, crossings < 0)
            )
            x = torch.where(is_inverted, 2 * torch.where(is_before, *ends) - x, x)
    return x


def _prolonged(u: Tensor) -> Tensor:
    """Interpolate fields bilinearly onto the next finer grid."""
    return interpolated(u[:, None])[:, 0]


def _joined(own: Tensor, shared: Tensor) -> Tensor:
    """Append the channels that all samples share to the channels of each sample."""
    together = torch.cat([own, shared.expand(len(own), -1, -1, -1)], 1)
    # This makes the tensor channels-last, in a way that `vmap` supports.
    return together.movedim(1, -1).contiguous().movedim(-1, 1)


class FirstStage(nn.Module):
    """The stage that predicts the whole solution on a coarse level.

    Its input `kappa` may have a channel axis with several fields. If `symmetric` is true, the stage
    also trains on mirror images, and predicts the mean over all four images.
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
        self.network = GatedUNets(cells, channels=channels, unets=unets, **shape)
        self.symmetric, self.boundary, self.has_obstacle = symmetric, boundary, has_obstacle
        self.register_buffer("scale", torch.ones(()))

    def _mean_over_mirrors(self, mirrors: Sequence[Mirror], kappa: Tensor) -> Tensor:
        """Predict u for each of these mirror images in one batch, mirror back, and average."""
        fields = kappa[:, :-1] if self.has_obstacle else with_channels(kappa)
        images = self.network(torch.cat([mirror(fields) for mirror in mirrors])).chunk(len(mirrors))
        u = torch.stack([mirror(x) for mirror, x in zip(mirrors, images, strict=True)]).mean(0)
        u = self.scale * zero_boundary(u[:, 0], self.boundary)
        return u.maximum(kappa[:, -1]) if self.has_obstacle else u

    def forward(self, kappa: Tensor) -> Tensor:
        mirrors = SYMMETRIES if self.symmetric else SYMMETRIES[:1]
        nodes = len(mirrors) * self.network.position.shape[-1] ** 2
        size = max(_piece_nodes(kappa) // nodes, 1)
        return torch.cat([self._mean_over_mirrors(mirrors, piece) for piece in kappa.split(size)])

    def calibrate(self, u: Tensor) -> None:
        """Set the scale of the output from the training targets `u`."""
        self.scale.copy_(spread(u))

    def loss(self, kappa: Tensor, u: Tensor) -> SampleLoss:
        """Return a function that maps indices of these samples to their squared H1 errors."""

        def loss(rows: Tensor) -> Tensor:
            mirror = SYMMETRIES[int(torch.randint(len(SYMMETRIES), ())) if self.symmetric else 0]
            return squared_h1_norm(
                (self._mean_over_mirrors([mirror], kappa[rows]) - u[rows]) / self.scale
            )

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
        extra_channels = 4 * further + (8 if has_obstacle else 0)
        self.network = GatedRefiner(5 + extra_channels, 8 + extra_channels, channels, layers)
        self.boundary, self.has_obstacle = boundary, has_obstacle
        self.register_buffer("mean", torch.zeros(1, cells + 1, cells + 1))
        self.register_buffer("scales", torch.ones(4))

    def _slopes(self, coarse: Tensor) -> Tensor:
        """Return the differences of a coarse field along both axes, as two channels with a rim."""
        x = _mirrored(coarse, self.network.rim, self.network.rim + 1, self.boundary)
        return torch.stack([x.diff(dim=1)[..., :-1], x.diff(dim=2)[:, :-1]], 1)

    def _folded(self, fine: Tensor, odd: Boundary = UNKNOWN) -> Tensor:
        """Fold a fine field onto the coarse grid, with four fine nodes as each node's channels."""
        rim = 2 * self.network.rim
        return pixel_unshuffle(_mirrored(fine, rim, rim + 1, odd)[:, None], 2)

    def _mean_parts(self) -> tuple[Tensor, Tensor]:
        """Return the slopes of the mean on the coarse grid, and its folded fine-grid correction."""
        coarse = self.mean[:, ::2, ::2]
        return self._slopes(coarse), self._folded(self.mean - _prolonged(coarse), self.boundary)

    def _inputs(self, kappa: Tensor, coarse: Tensor) -> list[Tensor]:
        """Return the four groups of channels that the refining network reads.

        The first two groups form its kappa input, and the last two form its u input. In each pair,
        the first group differs between samples, and the second group is shared by all samples.
        """
        rim, cells = self.network.rim, coarse.shape[-1] - 1
        inside = pad(kappa.new_ones(1, 1, cells, cells), (rim, rim + 1, rim, rim + 1))
        slopes, correction = self._mean_parts()
        mean = torch.cat([slopes / self.scales[1], correction / self.scales[2]], 1)
        gates, linear = with_channels(kappa).unbind(1), self._slopes(coarse) / self.scales[0]
        if self.has_obstacle:
            # Where u touches the obstacle, its correction equals the obstacle's correction. The gap
            # tells the network where that is.
            psi, gap = gates[-1] + self.mean, _prolonged(coarse) - gates[-1]
            psi_correction = (psi - _prolonged(psi[:, ::2, ::2])) / self.scales[3]
            gates = (*gates[:-1], psi_correction, (gap / self.scales[3]).asinh() / 4)
        first, *others = map(self._folded, gates)
        return [torch.cat([first, *others], 1), inside, torch.cat([linear, *others], 1), mean]

    def forward(self, kappa: Tensor, coarse: Tensor) -> Tensor:
        """Predict the deviation on this level, from kappa and the deviation on the level below.

        Small fields are predicted several at a time, and a large field in bands of rows.
        """
        folded, inside, slopes, mean = self._inputs(kappa, coarse)
        nodes, rim = coarse.shape[-1], self.network.rim
        bands = math.ceil(nodes**2 / _piece_nodes(kappa))
        height, size = math.ceil(nodes / bands), max(_piece_nodes(kappa) // nodes**2, 1)
        correction = kappa.new_empty(len(kappa), 1, 2 * nodes, 2 * nodes)
        for first, top in itertools.product(range(0, len(kappa), size), range(0, nodes, height)):
            samples, rows = slice(first, first + size), slice(top, top + height + 2 * rim)
            correction[samples, :, 2 * top : 2 * (top + height)] = self.network(
                _joined(folded[samples, :, rows], inside[:, :, rows]),
                _joined(slopes[samples, :, rows], mean[:, :, rows]),
            )
        correction = zero_boundary(correction[:, 0, :-1, :-1], self.boundary)
        u = _prolonged(coarse) + self.scales[3] * correction
        return u.maximum(kappa[:, -1]) if self.has_obstacle else u

    def calibrate(self, mean: Tensor, coarse: Tensor, u: Tensor) -> None:
        """Store the mean solution, and set the scales from training inputs and targets."""
        self.mean.copy_(mean)
        parts = (self._slopes(coarse), *self._mean_parts(), u - _prolonged(coarse))
        self.scales.copy_(torch.stack([spread(part) for part in parts]))

    def loss(self, kappa: Tensor, coarse: Tensor, u: Tensor, crop: int) -> SampleLoss:
        """Return a function that gives the squared H1 seminorms of the errors of some samples.

        Each error is measured on a random square crop, whose side has `crop` coarse nodes.
        """
        nodes = coarse.shape[-1]
        crop = min(crop, nodes)
        folded, inside, slopes, mean = self._inputs(kappa, coarse)
        targets, *lower_bounds = (
            pad((x - _prolonged(coarse)) / self.scales[3], (0, 1, 0, 1))[:, None]
            for x in ([u, kappa[:, -1]] if self.has_obstacle else [u])
        )
        free = pad(zero_boundary(torch.ones_like(u[:1]), self.boundary), (0, 1, 0, 1))[:, None]

        def loss(rows: Tensor) -> Tensor:
            # Crops that overhang are moved inside, so the boundary is seen as often as the rest.
            corners = (torch.randint(nodes, (len(rows), 2)) - crop // 2).clamp(0, nodes - crop)

            def cut(x: Tensor, size: int, step: int = 1) -> Tensor:
                """Stack the crop of `x` for each sample. `step` is 2 if `x` is on the fine grid."""
                places = zip((rows % len(x)).tolist(), (step * corners).tolist(), strict=True)
                return torch.stack([x[k, :, i : i + size, j : j + size] for k, (i, j) in places])

            wide = [cut(x, crop + 2 * self.network.rim) for x in (folded, inside, slopes, mean)]
            output: Tensor = self.network(_joined(*wide[:2]), _joined(*wide[2:]))
            output = output.maximum(cut(lower_bounds[0], 2 * crop, 2)) if lower_bounds else output
            error = output * cut(free, 2 * crop, 2) - cut(targets, 2 * crop, 2)
            down, across = (error.diff(dim=axis).square().mean((1, 2, 3)) for axis in (2, 3))
            return down + across

        return loss
