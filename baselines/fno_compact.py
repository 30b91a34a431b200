"""A Fourier neural operator, sized for a CPU.

It works on a coarser grid, in which each node holds a patch of the fine grid.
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
        log_kappa: bool = True
        modes: PositiveInt = 16
        """The number of Fourier modes along each axis."""
        channels: PositiveInt = 32
        """The number of channels of each layer."""
        layers: PositiveInt = 3
        """The number of Fourier layers."""
        halvings: NonNegativeInt = 3
        """The number of times that the network halves the suite's grid before its main layers.

        Each node of the coarser grid holds the features of a patch of the fine grid.
        """
        padding: NonNegativeFloat = 0.05
        """The padding of the grid, as a fraction of its side. It is needed since u is not periodic.
        """
        channel_mlp: bool = True
        """Whether a small dense network follows each Fourier layer."""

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
