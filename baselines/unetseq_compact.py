"""A neural network like UNetSeq, sized for a CPU.

It has the gated U-Nets of mlnet-compact, trained at once on the finest level. In hard, the variant
unetseq-long has a third U-Net and trains four times as long. It runs only if you name it.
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
        """
        channels: Of each U-Net.
        unets: How many.
        halvings: It works so many levels down, with a patch in each node.
        """

        log_kappa: bool = True
        channels: PositiveInt = 16
        unets: PositiveInt = 1
        halvings: NonNegativeInt = 1

    def network(self) -> nn.Module:
        shape = self.options.model_dump(include={"channels", "unets", "halvings"})
        network = GatedUNets(self.nested_cells, fields=self.field_count, **shape)
        return padded(network, self.nested_cells - self.task.cells)
