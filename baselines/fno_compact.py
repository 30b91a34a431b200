"""A Fourier neural operator, sized for a CPU.

It works on a coarser grid, whose nodes each hold a patch of the fine one.
"""

from neuralop.models import FNO
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import FromPatches, SoapSchedule, mend_spectral_layers, patch_stride, to_patches


class FnoCompact(TorchBaseline):
    revision = 1
    inputs = ("fields",)

    class Options(TorchBaseline.Options, SoapSchedule):
        """
        modes: Fourier modes along each side.
        channels: Of each layer.
        layers: Fourier layers.
        halvings: How many levels below the suite's grid it works.
        padding: As a share of the side.
        channel_mlp: Whether a small dense network follows each layer.
        """

        log_kappa: bool = True
        modes: PositiveInt = 16
        channels: PositiveInt = 32
        layers: PositiveInt = 3
        halvings: NonNegativeInt = 3
        padding: NonNegativeFloat = 0.05
        channel_mlp: bool = True

    def network(self) -> nn.Module:
        channels = self.options.channels
        stride = patch_stride(self.task.cells, self.options.halvings)
        operator = FNO(
            n_modes=(self.options.modes, self.options.modes),
            in_channels=channels,
            out_channels=channels,
            hidden_channels=channels,
            n_layers=self.options.layers,
            domain_padding=self.options.padding,
            use_channel_mlp=self.options.channel_mlp,
        )
        mend_spectral_layers(operator)
        first = to_patches(channels, stride, self.field_count)
        return nn.Sequential(first, operator, FromPatches(channels, stride))
