"""UNetSeq, the paper's single-level neural network: U-Nets on the finest grid alone.

Its U-Nets are those of mlnet. All but the first add their output to their input, and a 1 x 1
convolution ends the sequence. It has 5,867,009 parameters on 7 levels, and 2,079,233 on 3.
"""

from typing import Literal

from pydantic import PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import SoapSchedule, UNetSeq, padded


class UNetSeqBaseline(TorchBaseline):
    revision = 1
    inputs = ("fields",)
    channels_last = True

    class Options(TorchBaseline.Options, SoapSchedule):
        """
        channels: Of each U-Net.
        unets: How many.
        activation: After each convolution.
        coordinates: Whether x1 and x2 join the input.
        initialisation: The first weights: PyTorch's defaults, or He et al.'s for ReLU layers.
        """

        optimiser: Literal["adam", "soap"] = "adam"
        channels: PositiveInt = 64
        unets: PositiveInt = 3
        activation: Literal["relu", "gelu"] = "relu"
        coordinates: bool = False
        initialisation: Literal["pytorch", "he"] = "pytorch"

    def network(self) -> nn.Module:
        names = {"channels", "unets", "activation", "coordinates"}
        network = UNetSeq(
            self.levels, fields=self.field_count, **self.options.model_dump(include=names)
        )
        if self.options.initialisation == "he":
            network.initialise_for_relu()
        return padded(network, self.nested_cells - self.task.cells)
