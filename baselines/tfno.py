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
        """
        rank: The share of the weights that is kept.
        modes: Fourier modes along each side.
        channels: Of each layer.
        layers: Fourier layers.
        padding: As a share of the side.
        channel_mlp: Whether a small dense network follows each layer.
        """

        rank: PositiveFloat = 0.25
        modes: PositiveInt = 32
        channels: PositiveInt = 32
        layers: PositiveInt = 4
        padding: NonNegativeFloat = 0.05
        channel_mlp: bool = True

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
