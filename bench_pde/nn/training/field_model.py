"""A network with its normalisation: from inputs to solutions, and the H1 loss between."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from bench_pde.data.samples import Samples
from bench_pde.fem.boundary import ZERO, Boundary
from bench_pde.fem.grid import Field
from bench_pde.fem.norms import squared_norm
from bench_pde.nn.losses import squared_h1_norm, with_boundary, zero_boundary
from bench_pde.nn.prolongation import prolong
from bench_pde.nn.training.network_call import NetworkCall
from bench_pde.nn.training.normaliser import IDENTITY, FieldSums, Normaliser
from bench_pde.nn.training.schedule import Batch
from bench_pde.system.devices import has_float64

Normalisation = Literal["centred", "smoothed", "paper", "none"]

STATISTICS_BATCH = 32


@dataclass
class FieldModel:
    """The network maps encoded inputs to one encoded field for each of its grids.

    One grid means the solution itself, and several mean its level corrections. A batch is a list
    of tensors: the network's inputs, and then its solutions, or once encoded its targets.
    """

    call: NetworkCall
    device: torch.device
    log_kappa: bool = False
    boundary: Boundary = ZERO
    extra_l2: float = 0
    inputs: Normaliser = IDENTITY
    outputs: list[Normaliser] = field(default_factory=list)
    loss_weights: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.grids = self.call.grids
        # Fields are scaled in float64, so that a small spread about a large mean keeps its digits.
        self.exact_device = self.device if has_float64(self.device) else torch.device("cpu")
        self.loss_weights = [1.0] * len(self.grids)
        self._normalise_by(IDENTITY, [IDENTITY] * len(self.grids))

    def _normalise_by(self, inputs: Normaliser, outputs: list[Normaliser]) -> None:
        self.inputs, self.outputs = inputs, outputs
        self._means = [
            torch.tensor(one.mean, device=self.exact_device) for one in (inputs, *outputs)
        ]

    def _targets(self, samples: Samples, batch: Batch) -> list[Field]:
        if len(self.grids) == 1:
            return [samples.u[batch.indices].astype(np.float64)]
        return samples.corrections(batch.indices, batch.levels)

    def fit_normalisation(self, train: Samples, kind: Normalisation, max_seconds: float) -> None:
        """Take statistics over the samples that have all levels, for at most `max_seconds`."""
        if kind == "none":
            return
        deadline = time.perf_counter() + max_seconds
        inputs, outputs = FieldSums(), [FieldSums() for _ in self.grids]
        batches = np.array_split(np.arange(len(train)), -(-len(train) // STATISTICS_BATCH))
        for indices in batches:
            kappa = train.kappa[indices]
            inputs.add(np.log(kappa) if self.log_kappa else kappa)
            for sums, target in zip(outputs, self._targets(train, Batch(indices)), strict=True):
                sums.add(target)
            if time.perf_counter() > deadline:
                break
        if kind == "paper":
            scaled = [sums.scaled() for sums in outputs[1:]]
            self._normalise_by(inputs.standardised(), [outputs[0].centred(), *scaled])
            if len(self.grids) > 1:
                # Otherwise the finest level would outweigh the coarsest by thousands.
                self.loss_weights = [1 / (cells + 1) ** 2 for cells in self.grids]
            return
        if kind == "smoothed":
            self._normalise_by(inputs.standardised(), [sums.smoothed() for sums in outputs])
        else:
            self._normalise_by(inputs.centred(), [sums.centred() for sums in outputs])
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
        inputs, *outputs = (
            Normaliser(state[f"mean.{index}"].numpy(), float(state[f"scale.{index}"]))
            for index in range(len(self.grids) + 1)
        )
        self._normalise_by(inputs, outputs)

    def on_grid(self, cells: int) -> "FieldModel":
        """A model of one grid, on another."""
        from scipy.interpolate import CubicSpline

        def resampled(one: Normaliser) -> Normaliser:
            if not one.mean.ndim:
                return one
            # A spline, since a solution's mean is smooth, and its error in H1 is the model's.
            old, new = (np.linspace(0, 1, nodes) for nodes in (len(one.mean), cells + 1))
            return Normaliser(
                CubicSpline(old, CubicSpline(old, one.mean)(new), axis=1)(new), one.scale
            )

        model = FieldModel(
            replace(self.call, grids=[cells]), self.device, self.log_kappa, self.boundary
        )
        model._normalise_by(resampled(self.inputs), [*map(resampled, self.outputs)])
        return model

    def read(self, samples: Samples, batch: Batch) -> list[Tensor]:
        """A batch as it is stored, on the host. Any thread may call this."""
        sources = {"y": samples.parameters, "kappa": samples.kappa.__getitem__}
        arrays = [sources[name](batch.indices) for name in self.call.inputs]
        arrays += samples.solutions(batch.indices, batch.levels)
        tensors = [torch.from_numpy(array) for array in arrays]
        return [x.pin_memory() for x in tensors] if self.device.type == "cuda" else tensors

    def exact(self, x: Tensor) -> Tensor:
        # A copy to the host that does not wait could be read before it has arrived.
        return x.to(self.exact_device, non_blocking=x.device.type == "cpu").double()

    def _narrowed(self, x: Tensor) -> Tensor:
        return x.to(self.call.dtype).to(self.device)

    def _encode_inputs(self, given: Sequence[Tensor]) -> list[Tensor]:
        encoded = []
        for name, x in zip(self.call.inputs, map(self.exact, given), strict=False):
            if name == "kappa":
                x = ((x.log() if self.log_kappa else x) - self._means[0])[
                    :, None
                ] / self.inputs.scale
            encoded.append(self._narrowed(x))
        return encoded

    def encode(self, stored: Sequence[Tensor]) -> list[Tensor]:
        """Decompose and scale what `read` gave, on the device."""
        solutions = [self.exact(u) for u in stored[len(self.call.inputs) :]]
        if len(solutions) == 1:
            cells = solutions[0].shape[-1] - 1
            steps = [cells // grid for grid in self.grids if grid <= cells]
            solutions = [solutions[0][:, ::step, ::step] for step in steps]
        targets = [solutions[0], *(fine - prolong(coarse) for coarse, fine in pairwise(solutions))]
        terms = zip(targets, self._means[1:], self.outputs, strict=False)
        scaled = [self._narrowed((target - mean) / output.scale) for target, mean, output in terms]
        return [*self._encode_inputs(stored), *scaled]

    def loss(self, encoded: Sequence[Tensor], levels: int | None = None) -> Tensor:
        """Per sample, the weighted sum over levels of the squared H1 norm of output - target."""
        targets = encoded[len(self.call.inputs) :]
        outputs = self.call(encoded[: len(self.call.inputs)], levels)
        errors = (
            zero_boundary(a - b, self.boundary) for a, b in zip(outputs, targets, strict=False)
        )
        terms = zip(errors, self.loss_weights, strict=False)
        return torch.stack([weight * self._squared(error) for error, weight in terms]).sum(0)

    def _squared(self, error: Tensor) -> Tensor:
        h1 = squared_h1_norm(error)
        return h1 + self.extra_l2 * error.square().mean((-2, -1)) if self.extra_l2 else h1

    @torch.no_grad()
    def predict(self, stored: Sequence[Tensor]) -> Tensor:
        """The solutions, in float64 on `exact_device`."""
        return self._decoded(self.call.evaluated(self._encode_inputs(stored)))

    def differentiable(self, stored: Sequence[Tensor]) -> Tensor:
        """`predict`, with its graph."""
        if not torch.is_grad_enabled():
            return self.predict(stored)
        return self._decoded(self.call(self._encode_inputs(stored)))

    def _decoded(self, outputs: Sequence[Tensor]) -> Tensor:
        free = (zero_boundary(x, self.boundary) for x in outputs)
        terms = zip(free, self._means[1:], self.outputs, strict=True)
        total, *corrections = (
            x.to(self.exact_device).double() * output.scale + mean for x, mean, output in terms
        )
        for correction in corrections:
            total = prolong(with_boundary(total, self.boundary)) + correction
        return with_boundary(total, self.boundary)
