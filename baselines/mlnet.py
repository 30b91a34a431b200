"""ML-Net, the paper's neural network: U-Nets that predict u level by level.

Each level of the grid has its own sequence of U-Nets, which predicts that level's correction.
"""

from typing import Literal

from pydantic import PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import MLNet, PaperMLNet


class MLNetBaseline(TorchBaseline):
    multilevel = True
    channels_last = True

    class Options(TorchBaseline.Options):
        design: Literal["paper", "light"] = "paper"
        channels: PositiveInt = 32
        unets: list[PositiveInt] | None = None
        activation: Literal["relu", "gelu"] = "relu"
        coordinates: bool = False

    def network(self) -> nn.Module:
        names = {"channels", "unets", "activation", "coordinates"}
        design = PaperMLNet if self.options.design == "paper" else MLNet
        return design(self.levels, **self.options.model_dump(include=names))
