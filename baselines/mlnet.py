"""ML-Net, the paper's neural network: U-Nets that predict u level by level.

Each level of the grid has its own sequence of U-Nets, which predicts that level's correction. It
follows the paper's section 4 and first appendix, completed by the authors' code.

A U-Net has two 3 x 3 convolutions on each scale, and 5 x 5 ones of stride 2 between scales. What
comes up from below is concatenated with the skip. A level reads its own strided copy of kappa, and
the features of the level below. All its U-Nets but the first and last add their output to their
input, and on the coarsest level all but the last have twice the channels. A convolution of stride 2
and a pixel shuffle give the correction. Ours alone: the fixed sides are set, and weights start as
torch's defaults.

It has 6,780,473 parameters on 7 levels, and 2,616,873 on 3. The paper's 5.6 million are nominal:
800,000 for each level, before the number of U-Nets is rounded up.
"""

from typing import Literal

from pydantic import PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import MLNet, SoapSchedule


class MLNetBaseline(TorchBaseline):
    revision = 1
    inputs = ("fields",)
    multilevel = True
    channels_last = True

    class Options(TorchBaseline.Options, SoapSchedule):
        """
        channels: Of each U-Net.
        unets: On each level, coarsest first. By default the paper's 11, 9, 5, 4, 3, 2, 2.
        activation: After each convolution.
        coordinates: Whether x1 and x2 join the input.
        """

        optimiser: Literal["adam", "soap"] = "adam"
        channels: PositiveInt = 32
        unets: list[PositiveInt] | None = None
        activation: Literal["relu", "gelu"] = "relu"
        coordinates: bool = False

    def network(self) -> nn.Module:
        names = {"channels", "unets", "activation", "coordinates"}
        return MLNet(self.levels, fields=self.field_count, **self.options.model_dump(include=names))
