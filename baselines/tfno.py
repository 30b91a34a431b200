"""The Fourier neural operator with Tucker-factorised weights, from neuraloperator."""

from neuralop.models import TFNO
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import mend_spectral_layers


class Tfno(TorchBaseline):
    revision = 1
    inputs = ("fields",)

    class Options(TorchBaseline.Options):
        rank: PositiveFloat = 0.25
        """The fraction of the weights that the Tucker factorisation keeps."""
        modes: PositiveInt = 32
        """The number of Fourier modes along each axis."""
        channels: PositiveInt = 32
        """The number of channels of each layer."""
        layers: PositiveInt = 4
        """The number of Fourier layers."""
        padding: NonNegativeFloat = 0.05
        """The padding of the grid, as a fraction of its side. It is needed since u is not periodic.
        """
        channel_mlp: bool = True
        """Whether a small dense network follows each Fourier layer."""

    def network(self) -> nn.Module:
        options = self.options
        network = TFNO(
            (options.modes, options.modes),
            self.field_count,
            1,
            options.channels,
            n_layers=options.layers,
            domain_padding=options.padding,
            use_channel_mlp=options.channel_mlp,
            rank=options.rank,
            # Rebuilding the weights once a step is faster than contracting every sample.
            implementation="reconstructed",
        )
        return mend_spectral_layers(network)
