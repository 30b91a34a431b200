"""A multigrid solver written as a neural network, with trained smoothing.

It is the V-cycle of the paper's section 5, built from convolutions and pointwise products. Its six
input channels are the integrals of kappa over the six triangles around each node.

Only the damping factors are trained, so the number of
parameters depends on the number of levels, and not on p. `epochs = 0` keeps the constructed
weights.
"""

from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from bench_pde import TorchBaseline
from bench_pde.nn import VCycleNet


class VCycleBaseline(TorchBaseline):
    revision = 1
    track = "hybrid"
    channels_last = False

    class Options(TorchBaseline.Options):
        cycles: PositiveInt = 8
        """The number of V-cycles."""
        sweeps: PositiveInt = 2
        """The number of smoothing steps before and after each coarse-grid correction."""
        coarsest_sweeps: PositiveInt = 16
        """The number of smoothing steps on the coarsest level."""
        smoother: Literal["richardson", "jacobi"] = "richardson"
        """The smoothing method. "richardson" is the paper's, and "jacobi" converges much faster on
        the cookie problems.
        """
        conjugate: bool = False
        """Whether conjugate gradients combine the V-cycles. A kappa of high contrast needs this."""
        precision: Literal["float32", "float64"] = "float32"
        """The floating-point type in which the network computes. If float32 has too few digits for
        the case's solutions, the network uses float64 whatever this option says.
        """
        normalisation: Literal["none"] = "none"
        log_kappa: Literal[False] = False

    def network(self) -> nn.Module:
        names = {"cycles", "sweeps", "coarsest_sweeps", "smoother", "conjugate"}
        shape = self.options.model_dump(include=names)
        needs_float64 = self.task.case.needs_float64(self.task.cells)
        dtype = torch.float64 if needs_float64 else getattr(torch, self.options.precision)
        return VCycleNet(self.levels, dtype=dtype, equation=self.task.case.equation, **shape)

    def loss(self, squared_errors: Tensor) -> Tensor:
        # Errors span many orders of magnitude, and their plain gradients would vanish in Adam.
        return (squared_errors + 1e-30).log()
