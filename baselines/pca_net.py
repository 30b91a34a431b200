"""A small neural network between the principal components of kappa and of u (PCA-Net).

It follows Bhattacharya et al., arXiv 2005.03180. In this version, the components of u are
orthogonal in H1, and the network has GELU activations, dropout and a parallel linear layer.

It reads log kappa, and trains with the SOAP optimiser on the benchmark's H1 loss. Its paper uses
Adam and an L1 or L2 loss. On another grid, it resamples kappa onto its own grid and interpolates u
back.
"""

import math
from itertools import pairwise

import numpy as np
import pydantic
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from bench_pde import PodBasis, Samples, TorchBaseline
from bench_pde.nn import OnOwnGrid, SoapSchedule


class Network(nn.Module):
    """A map from the coefficients of kappa to those of u, between two fixed bases.

    The map is the sum of a linear layer and a dense network.
    """

    encoder: Tensor
    decoder: Tensor

    def __init__(self, nodes: int, fields: int, widths: list[int], dropout: float) -> None:
        super().__init__()
        self.register_buffer("encoder", torch.zeros(widths[0], fields * nodes))
        self.register_buffer("decoder", torch.zeros(widths[-1], nodes))
        self.linear = nn.Linear(widths[0], widths[-1])
        self.dense = nn.Sequential()
        for inputs, outputs in pairwise(widths[:-1]):
            self.dense.extend([nn.Linear(inputs, outputs), nn.GELU(), nn.Dropout(dropout)])
        self.dense.append(nn.Linear(widths[-2], widths[-1]))

    def forward(self, kappa: Tensor) -> Tensor:
        x = kappa.flatten(1) @ self.encoder.T
        u: Tensor = (self.linear(x) + self.dense(x)) @ self.decoder
        return u.view_as(kappa[:, :1])


class PcaNet(TorchBaseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("fields",)

    class Options(TorchBaseline.Options, SoapSchedule):
        log_kappa: bool = True
        kappa_modes: PositiveInt = 64
        """The number of principal components of kappa."""
        modes: PositiveInt = 128
        """The number of principal components of u."""
        snapshots: PositiveInt = 1024
        """The number of training samples from which the principal components are computed."""
        width: PositiveInt = 256
        """The width of each hidden layer."""
        layers: PositiveInt = 3
        """The number of hidden layers."""
        dropout: float = pydantic.Field(default=0.0, ge=0, lt=1)
        """The probability of dropout after each hidden layer."""

    def network(self) -> nn.Module:
        options = self.options
        widths = [options.kappa_modes, *[options.width] * options.layers, options.modes]
        nodes = math.prod(self.task.grid.shape)
        network = Network(nodes, self.field_count, widths, options.dropout)
        return OnOwnGrid(network, self.task.cells)

    def fit(self, train: Samples, validation: Samples) -> None:
        options, dimension = self.options, self.task.dimension
        parts = []
        for name in self.task.case.varying:
            values = train.fields[name][: options.snapshots]
            values = np.log(values) if options.log_kappa and name == "kappa" else values
            values = (values - values.mean(0)).reshape(len(values), -1)
            parts.append(values / (values.std() or 1))
        kappa = np.hstack(parts)
        vectors = np.linalg.eigh(kappa @ kappa.T)[1][:, ::-1][:, : options.kappa_modes]
        # The components keep their relative sizes, or else the network would fit noise to the weak
        # components.
        components = vectors.T @ kappa
        norms = np.linalg.norm(components, axis=1, keepdims=True)
        components *= (norms > 1e-6 * norms[0]) / (norms + 1e-300)
        modes = PodBasis.fit(train.u[: options.snapshots], options.modes, dimension=dimension).modes
        # Fields reach the network with values of order 1. This scaling gives the leading
        # coefficients that order too.
        scale = math.sqrt(modes[0].size)
        bases = {"encoder": 3 * components / scale, "decoder": modes / modes[0].std() / 3}
        for name, basis in bases.items():
            rows = torch.from_numpy(basis).flatten(1)
            self.module.get_buffer(f"network.{name}")[: len(rows)] = rows
        super().fit(train, validation)

    def count_parameters(self) -> int:
        return super().count_parameters() + sum(basis.numel() for basis in self.module.buffers())
