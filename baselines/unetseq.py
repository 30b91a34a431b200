"""UNetSeq, the paper's single-level neural network: U-Nets on the finest grid alone.

Its U-Nets are the same as those of mlnet. Every U-Net except the first has a residual connection,
and a 1 x 1 convolution ends the sequence. The network has 5,867,009 parameters on 7 levels, and
2,079,233 on 3 levels.
"""

from typing import Literal

from pydantic import PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import SoapSchedule, UNetSeq, padded


class UNetSeqBaseline(TorchBaseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("fields",)
    channels_last = True

    class Options(TorchBaseline.Options, SoapSchedule):
        optimiser: Literal["adam", "soap", "bounded-soap"] = "adam"
        channels: PositiveInt = 64
        """The number of channels of each U-Net."""
        unets: PositiveInt = 3
        """The number of U-Nets."""
        activation: Literal["relu", "gelu"] = "relu"
        """The activation function after each convolution, which is "relu" or "gelu"."""
        coordinates: bool = False
        """Whether the coordinates of the nodes are added as input channels."""
        initialisation: Literal["pytorch", "he"] = "pytorch"
        """The initialisation of the weights, which is PyTorch's default or that of He et al. for
        ReLU layers.
        """

    def network(self) -> nn.Module:
        names = {"channels", "unets", "activation", "coordinates"}
        shape = self.options.model_dump(include=names) | {"dimension": self.task.dimension}
        network = UNetSeq(self.levels, fields=self.field_count, **shape)
        if self.options.initialisation == "he":
            network.initialise_for_relu()
        return padded(network, self.nested_cells - self.task.cells)
