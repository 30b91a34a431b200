"""The Fourier neural operator (FNO).

It is the network of the neuraloperator library, on a padded grid, trained on the exact H1 loss. Its
spectral layers have the same parameters as the library's, but use the benchmark's own Fourier
transform.
"""

from typing import Literal

from neuralop.models import FNO
from pydantic import NonNegativeFloat, PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import SoapSchedule, mend_spectral_layers


class Fno(TorchBaseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("fields",)

    class Options(TorchBaseline.Options, SoapSchedule):
        optimiser: Literal["adam", "soap", "bounded-soap"] = "adam"
        modes: PositiveInt = 32
        """The number of Fourier modes along each axis."""
        channels: PositiveInt = 32
        """The number of channels of each layer."""
        layers: PositiveInt = 4
        """The number of Fourier layers."""
        # The FFT treats the grid as periodic, and padding keeps opposite edges apart.
        padding: NonNegativeFloat = 0.05
        """The padding of the grid, as a fraction of its side. It is needed since u is not periodic.
        """
        channel_mlp: bool = True
        """Whether a small dense network follows each Fourier layer."""

    def network(self) -> nn.Module:
        network = FNO(
            n_modes=(self.options.modes,) * self.task.dimension,
            in_channels=self.field_count,
            out_channels=1,
            hidden_channels=self.options.channels,
            n_layers=self.options.layers,
            domain_padding=self.options.padding,
            use_channel_mlp=self.options.channel_mlp,
        )
        return mend_spectral_layers(network)
