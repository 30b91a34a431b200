"""UNetSeq, the paper's single-level neural network: U-Nets on the finest grid alone."""

from typing import Literal

from pydantic import PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import PaperUNetSeq, UNetSeq, padded


class UNetSeqBaseline(TorchBaseline):
    channels_last = True

    class Options(TorchBaseline.Options):
        design: Literal["paper", "light"] = "paper"
        channels: PositiveInt = 64
        unets: PositiveInt = 3
        activation: Literal["relu", "gelu"] = "relu"
        coordinates: bool = False

    def network(self) -> nn.Module:
        names = {"channels", "unets", "activation", "coordinates"}
        design = PaperUNetSeq if self.options.design == "paper" else UNetSeq
        network = design(self.levels, **self.options.model_dump(include=names))
        return padded(network, self.nested_cells - self.task.cells)
