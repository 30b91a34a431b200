"""The U-shaped neural operator, from neuraloperator."""

import io
import math
from contextlib import redirect_stdout
from typing import Literal

from neuralop.models import UNO
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import pad

from bench_pde import TorchBaseline
from bench_pde.nn import SoapSchedule, mend_spectral_layers


class Padded(nn.Module):
    """A wrapper that pads the input by at least `least` nodes, up to a multiple of 4.

    The grids that UNO halves then double back to the same size.
    """

    def __init__(self, network: nn.Module, least: int) -> None:
        super().__init__()
        self.network, self.least = network, least

    def forward(self, kappa: Tensor) -> Tensor:
        nodes = kappa.shape[-1]
        padded_nodes = 4 * math.ceil((nodes + self.least) / 4)
        extra = padded_nodes - nodes
        return self.network(pad(kappa, (0, extra, 0, extra)))[..., :nodes, :nodes]  # type: ignore[no-any-return]


class Uno(TorchBaseline):
    revision = 1
    inputs = ("fields",)

    class Options(TorchBaseline.Options, SoapSchedule):
        optimiser: Literal["adam", "soap", "bounded-soap"] = "adam"
        modes: PositiveInt = 32
        """The number of Fourier modes along each axis."""
        channels: PositiveInt = 32
        """The number of channels of the outer layers."""
        padding_nodes: NonNegativeInt = 3
        """The number of nodes that are added along each axis, since u is not periodic."""

    def network(self) -> nn.Module:
        channels, modes = self.options.channels, self.options.modes
        inner = max(modes // 2, 2)
        # The constructor prints two of its arguments for every layer.
        with redirect_stdout(io.StringIO()):
            network = UNO(
                in_channels=self.field_count,
                out_channels=1,
                hidden_channels=channels,
                lifting_channels=2 * channels,
                projection_channels=2 * channels,
                n_layers=5,
                uno_out_channels=[channels, 2 * channels, 2 * channels, channels, channels],
                uno_n_modes=[[m, m] for m in (modes, inner, inner, inner, modes)],
                uno_scalings=[[s, s] for s in (1, 0.5, 1, 2, 1)],
                channel_mlp_skip="linear",
            )
        return Padded(mend_spectral_layers(network), self.options.padding_nodes)
