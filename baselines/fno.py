"""The Fourier neural operator (FNO).

It is the network of the neuraloperator library, on a padded grid, trained on the exact H1 loss. Its
spectral layers have the library's weights but our own transform.
"""

from typing import Literal

from neuralop.models import FNO
from pydantic import NonNegativeFloat, PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import SoapSchedule, mend_spectral_layers


class Fno(TorchBaseline):
    revision = 1
    inputs = ("fields",)

    class Options(TorchBaseline.Options, SoapSchedule):
        """
        modes: Fourier modes along each side.
        channels: Of each layer.
        layers: Fourier layers.
        padding: As a share of the side, since the grid is not periodic.
        channel_mlp: Whether a small dense network follows each layer.
        """

        optimiser: Literal["adam", "soap"] = "adam"
        modes: PositiveInt = 32
        channels: PositiveInt = 32
        layers: PositiveInt = 4
        # The FFT treats the grid as periodic, and padding keeps opposite edges apart.
        padding: NonNegativeFloat = 0.05
        channel_mlp: bool = True

    def network(self) -> nn.Module:
        network = FNO(
            n_modes=(self.options.modes, self.options.modes),
            in_channels=self.field_count,
            out_channels=1,
            hidden_channels=self.options.channels,
            n_layers=self.options.layers,
            domain_padding=self.options.padding,
            use_channel_mlp=self.options.channel_mlp,
        )
        return mend_spectral_layers(network)
