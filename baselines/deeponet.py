"""A neural operator: a branch network weights the functions of a trunk network (DeepONet).

It follows Lu et al., arXiv 1910.03193. In this version, the branch network is convolutional, and
the trunk network also gets sines and cosines of x. The output is multiplied by a function that
vanishes on the Dirichlet boundaries.

It reads log kappa, and trains with the SOAP optimiser on the benchmark's H1 loss. Its paper uses
Adam and an L1 or L2 loss. On another grid, it resamples kappa onto its own grid, and evaluates the
trunk network at the new nodes.
"""

import math
from itertools import pairwise

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import interpolate

from bench_pde import TorchBaseline
from bench_pde.nn import SoapSchedule


def dense(*widths: int) -> nn.Sequential:
    """Return a dense network whose layers have these widths, with GELU between the layers."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.GELU()]
    return nn.Sequential(*layers[:-1])


class Network(nn.Module):
    def __init__(
        self,
        cells: int,
        levels: int,
        fixed: tuple[int, ...],
        *,
        fields: int,
        channels: int,
        width: int,
        basis: int,
        frequencies: int,
    ) -> None:
        super().__init__()
        self.sensors, self.frequencies, self.fixed = cells + 1, frequencies, fixed
        self.branch, side = nn.Sequential(), self.sensors
        widths = [fields, *(channels << min(k, 2) for k in range(max(levels - 1, 1)))]
        for inputs, outputs in pairwise(widths):
            self.branch.extend([nn.Conv2d(inputs, outputs, 3, 2, padding=1), nn.GELU()])
            side = (side + 1) // 2
        self.branch.extend([nn.Flatten(), dense(widths[-1] * side**2, width, basis)])
        self.trunk = dense(2 + 4 * frequencies, width, width, basis)

    def forward(self, kappa: Tensor) -> Tensor:
        nodes = kappa.shape[-1]
        line = torch.linspace(0, 1, nodes, dtype=kappa.dtype, device=kappa.device)
        x = torch.cartesian_prod(line, line)
        numbers = torch.arange(1, self.frequencies + 1, device=x.device)
        angles = (math.pi * x[..., None] * numbers).flatten(1)
        # High frequencies are scaled down, because they have a larger H1 norm.
        waves = [wave / numbers.repeat(2) for wave in (angles.sin(), angles.cos())]
        functions = self.trunk(torch.cat([2 * x - 1, *waves], 1))
        sensed = interpolate(kappa, self.sensors, mode="bilinear", align_corners=True)
        # The bubble function vanishes on the Dirichlet boundaries.
        left, right, bottom, top = self.fixed
        near, far = 2 * x.T, 2 * (1 - x.T)
        bubble = (near[0] ** left * far[0] ** right) * (near[1] ** bottom * far[1] ** top)
        u: Tensor = self.branch(sensed) @ functions.T * bubble
        return u


class DeepOnet(TorchBaseline):
    revision = 1
    inputs = ("fields",)
    channels_last = True

    class Options(TorchBaseline.Options, SoapSchedule):
        log_kappa: bool = True
        # Each forward pass evaluates the trunk, whatever its number of samples.
        micro_batch: PositiveInt | None = 64
        channels: PositiveInt = 16
        """The number of channels in the first convolution of the branch network."""
        width: PositiveInt = 128
        """The width of the dense layers."""
        basis: PositiveInt = 128
        """The number of basis functions that the trunk network gives."""
        frequencies: NonNegativeInt = 8
        """The number of frequencies of the sines and cosines of x that the trunk network gets."""

    def network(self) -> nn.Module:
        shape = self.options.model_dump(include={"channels", "width", "basis", "frequencies"})
        fixed = self.task.case.boundary.fixed
        return Network(self.task.cells, self.levels, fixed, fields=self.field_count, **shape)
