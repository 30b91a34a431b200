"""A neural network like UNetSeq, sized for a CPU.

It has the gated U-Nets of mlnet-compact, but trains them in one stage on the finest level. The
suite `hard` defines the variant unetseq-long, which has three U-Nets and trains for under an
hour. That variant runs only if you name it.
"""

from pydantic import NonNegativeInt, PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import GatedUNets, SoapSchedule, padded


class UNetSeqCompact(TorchBaseline):
    revision = 1
    inputs = ("fields",)
    channels_last = True

    class Options(TorchBaseline.Options, SoapSchedule):
        log_kappa: bool = True
        channels: PositiveInt = 16
        """The number of channels of each U-Net."""
        unets: PositiveInt = 1
        """The number of U-Nets."""
        halvings: NonNegativeInt = 1
        """The number of times that the network halves the suite's grid before its U-Nets.

        Each node of the coarser grid holds the features of a patch of the fine grid.
        """

    def network(self) -> nn.Module:
        shape = self.options.model_dump(include={"channels", "unets", "halvings"})
        network = GatedUNets(self.nested_cells, fields=self.field_count, **shape)
        return padded(network, self.nested_cells - self.task.cells)
