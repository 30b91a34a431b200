"""A first stage on a coarse level, and one fine stage for each level above it."""

import numpy as np
import torch
from torch import Tensor, nn

from bench_pde.fem.grid import Field, level_cells
from bench_pde.nn.networks.cascade_stages import FineStage, FirstStage, spread


def _averaged(fields: Field) -> Field:
    """Fields on the next coarser grid, with the weights 1/4, 1/2, 1/4 along each axis."""
    x = np.pad(fields, ((0, 0), (1, 1), (1, 1)), "reflect")
    x = x[:, :-2:2] + 2 * x[:, 1::2] + x[:, 2::2]
    return np.asarray((x[..., :-2:2] + 2 * x[..., 1::2] + x[..., 2::2]) / 16)


class Cascade(nn.Module):
    """The first stage is on the finest level of at most `coarse_cells`, or else the coarsest."""

    mean: Tensor
    kappa_mean: Tensor
    kappa_scale: Tensor

    def __init__(
        self,
        cells: int,
        *,
        coarse_cells: int,
        channels: int,
        unets: int,
        fine_channels: int,
        fine_layers: int,
    ) -> None:
        super().__init__()
        levels = level_cells(cells)
        self.grids = levels[max(sum(n <= coarse_cells for n in levels) - 1, 0) :]
        self.first = FirstStage(self.grids[0], channels, unets)
        self.fine = nn.ModuleList(FineStage(n, fine_channels, fine_layers) for n in self.grids[1:])
        self.register_buffer("mean", torch.zeros(cells + 1, cells + 1))
        self.register_buffer("kappa_mean", torch.zeros(()))
        self.register_buffer("kappa_scale", torch.ones(()))

    def _tensor(self, array: Field) -> Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self.mean.device)

    def calibrate(self, kappa: Field, mean: Field) -> None:
        """Take the statistics of some kappa, and the mean solution."""
        logarithm = self._tensor(np.log(kappa))
        self.mean.copy_(self._tensor(mean))
        self.kappa_mean.copy_(logarithm.mean())
        self.kappa_scale.copy_(spread(logarithm - self.kappa_mean))

    def on_level(self, u: Tensor, stage: int) -> Tensor:
        step = self.grids[-1] // self.grids[stage]
        return u[..., ::step, ::step]

    def inputs(self, kappa: Field) -> list[Tensor]:
        """Standardised log kappa for each stage. Averages keep where a jump lies between nodes."""
        pyramid = [np.log(kappa, dtype=np.float32)]
        while len(pyramid) < len(self.grids):
            pyramid.insert(0, _averaged(pyramid[0]))
        return [(self._tensor(x) - self.kappa_mean) / self.kappa_scale for x in pyramid]

    def targets(self, u: Field) -> list[Tensor]:
        deviation = self._tensor(u) - self.mean
        return [self.on_level(deviation, stage) for stage in range(len(self.grids))]

    def forward(self, inputs: list[Tensor]) -> Tensor:
        """The deviation from the mean, on the level of the last of `inputs`."""
        u: Tensor = self.first(inputs[0])
        for stage, kappa in zip(self.fine, inputs[1:], strict=False):
            u = stage(kappa, u)
        return u

    @torch.no_grad()
    def deviations(self, inputs: list[Tensor]) -> Tensor:
        """`forward` without gradients, on as many samples at a time as suits the device."""
        nodes = 2**17 if self.mean.device.type == "cpu" else 2**22
        size = max(nodes // inputs[-1][0].numel(), 1)
        starts = range(0, len(inputs[-1]), size)
        inputs = [x[: len(inputs[-1])] for x in inputs]
        return torch.cat([self([x[at : at + size] for x in inputs]) for at in starts])

    def predict(self, kappa: Field) -> Field:
        return (self.deviations(self.inputs(kappa)).cpu().double() + self.mean.cpu()).numpy()
