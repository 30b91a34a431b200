"""A network with its normalisation: from kappa to solutions, and the H1 loss between."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from bench_pde.data.samples import Samples
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field, recompose
from bench_pde.fem.norms import squared_norm
from bench_pde.nn.losses import squared_h1_norm, zero_boundary
from bench_pde.nn.training.normaliser import IDENTITY, Moments, Normaliser
from bench_pde.nn.training.schedule import Batch

Normalisation = Literal["centred", "paper", "none"]

STATISTICS_BATCH = 32


@dataclass
class FieldModel:
    """`network` maps encoded kappa to one encoded field for each of `grids` (in cells).

    One grid means the solution itself, and several mean its level corrections.
    """

    network: nn.Module
    grids: list[int]
    device: torch.device
    log_kappa: bool = False
    inputs: Normaliser = IDENTITY
    outputs: list[Normaliser] = field(default_factory=list)
    loss_weights: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.outputs = [IDENTITY] * len(self.grids)
        self.loss_weights = [1.0] * len(self.grids)

    @property
    def dtype(self) -> torch.dtype:
        return next(self.network.parameters()).dtype.to_real()

    def _coefficient(self, kappa: Field) -> Field:
        return np.log(kappa) if self.log_kappa else kappa

    def _targets(self, samples: Samples, batch: Batch) -> list[Field]:
        if len(self.grids) == 1:
            return [samples.u[batch.indices].astype(np.float64)]
        return samples.corrections(batch.indices, batch.levels)

    def fit_normalisation(self, train: Samples, kind: Normalisation, max_seconds: float) -> None:
        """Take statistics over the samples that have all levels, for at most `max_seconds`."""
        if kind == "none":
            return
        deadline = time.perf_counter() + max_seconds
        inputs, outputs = Moments(), [Moments() for _ in self.grids]
        batches = np.array_split(np.arange(len(train)), -(-len(train) // STATISTICS_BATCH))
        for indices in batches:
            inputs.add(self._coefficient(train.kappa[indices]))
            for moments, target in zip(outputs, self._targets(train, Batch(indices)), strict=True):
                moments.add(target)
            if time.perf_counter() > deadline:
                break
        if kind == "paper":
            self.inputs = inputs.standardised()
            self.outputs = [outputs[0].centred(), *(moments.scaled() for moments in outputs[1:])]
            if len(self.grids) > 1:
                # Otherwise the finest level would outweigh the coarsest by thousands.
                self.loss_weights = [1 / (cells + 1) ** 2 for cells in self.grids]
            return
        self.inputs, self.outputs = inputs.centred(), [moments.centred() for moments in outputs]
        # Each level counts with its true H1 error, and predicting the mean has a loss near 1.
        pairs = zip(self._targets(train, Batch(batches[0])), self.outputs, strict=True)
        spread = sum(squared_norm(target - output.mean).mean() for target, output in pairs)
        self.loss_weights = [output.scale**2 / (spread or 1.0) for output in self.outputs]

    def normalisation_state(self) -> dict[str, Tensor]:
        state = {"loss_weights": np.array(self.loss_weights)}
        for index, normaliser in enumerate([self.inputs, *self.outputs]):
            state |= {
                f"mean.{index}": normaliser.mean,
                f"scale.{index}": np.array(normaliser.scale),
            }
        return {name: torch.tensor(value) for name, value in state.items()}

    def restore_normalisation(self, state: Mapping[str, Tensor]) -> None:
        self.loss_weights = state["loss_weights"].tolist()
        self.inputs, *self.outputs = (
            Normaliser(state[f"mean.{index}"].numpy(), float(state[f"scale.{index}"]))
            for index in range(len(self.grids) + 1)
        )

    def encode_kappa(self, kappa: Field) -> Tensor:
        encoded = self.inputs.encode(self._coefficient(kappa))
        return torch.from_numpy(encoded[:, None]).to(self.dtype)

    def encode(self, samples: Samples, batch: Batch) -> list[Tensor]:
        """The network's input, followed by its target on each level of the batch, on the CPU."""
        pairs = zip(self.outputs, self._targets(samples, batch), strict=False)
        targets = [torch.from_numpy(output.encode(t)).to(self.dtype) for output, t in pairs]
        return [self.encode_kappa(samples.kappa[batch.indices]), *targets]

    def forward(self, encoded: Tensor, levels: int | None = None) -> list[Tensor]:
        """The network's fields (batch, m+1, m+1), with the boundary condition imposed."""
        encoded = encoded.to(self.device)
        result = self.network(encoded, levels) if levels else self.network(encoded)
        outputs = [result] if isinstance(result, Tensor) else list(result)
        expected = [(len(encoded), 1, cells + 1, cells + 1) for cells in self.grids[:levels]]
        found = [tuple(output.shape) for output in outputs]
        if found != expected:
            raise UsageError(
                f"the network must return shape {', '.join(map(str, expected))} for an input of "
                f"shape {tuple(encoded.shape)}, but it returns {', '.join(map(str, found))}"
            )
        return [zero_boundary(output[:, 0]) for output in outputs]

    def loss(self, encoded: list[Tensor], levels: int | None = None) -> Tensor:
        """Per sample, the weighted sum over levels of the squared H1 norm of output - target."""
        terms = zip(self.forward(encoded[0], levels), encoded[1:], self.loss_weights, strict=False)
        errors = [w * squared_h1_norm(out - target.to(self.device)) for out, target, w in terms]
        return torch.stack(errors).sum(0)

    @torch.no_grad()
    def corrections(self, kappa: Field) -> list[Field]:
        pairs = zip(self.outputs, self.forward(self.encode_kappa(kappa)), strict=True)
        return [normaliser.decode(output.cpu().numpy()) for normaliser, output in pairs]

    def predict(self, kappa: Field) -> Field:
        return recompose(self.corrections(kappa))
