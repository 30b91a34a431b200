"""ML-Net, the paper's neural network: U-Nets that predict u level by level.

Each level of the grid has its own sequence of U-Nets, which predicts that level's correction. It
follows the paper's section 4 and first appendix, completed by the authors' code.

A U-Net has two 3 x 3 convolutions on each scale, and 5 x 5 convolutions of stride 2 between scales.
The features that come up from a coarser scale are concatenated with the skip connection. Each level
reads its own strided copy of kappa, and the features of the next coarser level. Every U-Net of a
level has a residual connection, except the first and the last. On the coarsest level, every U-Net
except the last has twice the channels. A convolution of stride 2 and a pixel shuffle give the
level's correction.

Two details are the benchmark's own: the prediction is set to the known values on the Dirichlet
boundaries, and the weights start from PyTorch's default initialisation.

The network has 6,780,473 parameters on 7 levels, and 2,616,873 on 3 levels. The paper's figure of
5.6 million is nominal. It counts 800,000 for each level, before the number of U-Nets is rounded up.
"""

from typing import Literal

from pydantic import PositiveInt
from torch import nn

from bench_pde import TorchBaseline
from bench_pde.nn import MLNet, SoapSchedule


class MLNetBaseline(TorchBaseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("fields",)
    multilevel = True
    channels_last = True

    class Options(TorchBaseline.Options, SoapSchedule):
        optimiser: Literal["adam", "soap", "bounded-soap"] = "adam"
        channels: PositiveInt = 32
        """The number of channels of each U-Net."""
        unets: list[PositiveInt] | None = None
        """The number of U-Nets on each level, coarsest first. The default is the paper's 11, 9, 5,
        4, 3, 2, 2.
        """
        activation: Literal["relu", "gelu"] = "relu"
        """The activation function after each convolution, which is "relu" or "gelu"."""
        coordinates: bool = False
        """Whether the coordinates of the nodes are added as input channels."""

    def network(self) -> nn.Module:
        names = {"channels", "unets", "activation", "coordinates"}
        shape = self.options.model_dump(include=names)
        return MLNet(self.levels, fields=self.field_count, dimension=self.task.dimension, **shape)
