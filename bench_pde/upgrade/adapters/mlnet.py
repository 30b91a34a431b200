"""MLNet with the option `design`, for the suite files and checkpoints that have it."""

from typing import Literal

from torch.nn import Module

import bench_pde.nn as nn
from bench_pde import TorchBaseline
from bench_pde.nn.earlier import light_networks


class Earlier(TorchBaseline):
    revision = 1
    multilevel = True
    channels_last = True

    class Options(TorchBaseline.Options):
        design: Literal["paper", "light"] = "paper"
        channels: int = 32
        unets: list[int] | None = None
        activation: Literal["relu", "gelu"] = "relu"
        coordinates: bool = False

    def network(self) -> Module:
        shape = self.options.model_dump(include={"channels", "unets", "activation", "coordinates"})
        design = nn.MLNet if self.options.design == "paper" else light_networks.MLNet
        return design(self.levels, **shape)
