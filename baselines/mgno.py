"""A neural operator whose layers are learned multigrid cycles (MgNO).

The linear map of each layer is a V-cycle of learned convolutions. It follows He, Liu and Xu, arXiv
2310.19809.
"""

from typing import Literal

from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn.functional import gelu

from bench_pde import TorchBaseline
from bench_pde.nn import SoapSchedule


def convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)


class LinearCycle(nn.Module):
    """A V-cycle for A u = f that starts from zero.

    The operator A, the smoothers and the grid transfers are learned multichannel convolutions.
    """

    def __init__(self, inputs: int, channels: int, levels: int, sweeps: int) -> None:
        super().__init__()
        self.operator = convolution(channels, inputs)
        self.before = nn.ModuleList(convolution(inputs, channels) for _ in range(sweeps))
        self.after = nn.ModuleList(convolution(inputs, channels) for _ in range(sweeps))
        self.coarse = LinearCycle(channels, channels, levels - 1, sweeps) if levels > 1 else None
        if self.coarse:
            self.restrict = convolution(inputs, channels, stride=2)
            self.prolong = nn.ConvTranspose2d(channels, channels, 3, 2, padding=1, bias=False)

    def forward(self, f: Tensor) -> Tensor:
        first, *others = self.before
        u: Tensor = first(f)
        for smoother in others:
            u = u + smoother(f - self.operator(u))
        if self.coarse:
            correction = self.coarse(self.restrict(f - self.operator(u)))
            u = u + self.prolong(correction, output_size=u.shape[-2:])
        for smoother in self.after:
            u = u + smoother(f - self.operator(u))
        return u


class Layer(nn.Module):
    """A layer that computes gelu(W h + B h + b), where W is a V-cycle and B acts pointwise."""

    def __init__(self, inputs: int, channels: int, levels: int, sweeps: int) -> None:
        super().__init__()
        self.cycle = LinearCycle(inputs, channels, levels, sweeps)
        self.pointwise = nn.Conv2d(inputs, channels, 1)

    def forward(self, h: Tensor) -> Tensor:
        return gelu(self.cycle(h) + self.pointwise(h))


class Mgno(TorchBaseline):
    revision = 1
    inputs = ("fields",)
    channels_last = True

    class Options(TorchBaseline.Options, SoapSchedule):
        optimiser: Literal["adam", "soap", "bounded-soap"] = "adam"
        channels: PositiveInt = 24
        """The number of channels of each layer."""
        layers: PositiveInt = 4
        """The number of layers, each of which is one V-cycle."""
        sweeps: PositiveInt = 1
        """The number of smoothing steps on each level."""

    def network(self) -> nn.Module:
        channels, sweeps = self.options.channels, self.options.sweeps
        widths = [self.field_count, *[channels] * (self.options.layers - 1)]
        layers = [Layer(width, channels, self.levels + 1, sweeps) for width in widths]
        return nn.Sequential(*layers, nn.Conv2d(channels, 1, 1))
