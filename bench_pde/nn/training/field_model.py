"""A network with its normalisation, which maps inputs to solutions and has an H1 loss."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from bench_pde.data.samples import Samples
from bench_pde.fem.boundary import ZERO, Boundary
from bench_pde.fem.grid import Field, Grid
from bench_pde.fem.norms import squared_norm
from bench_pde.nn.losses import squared_h1_norm, with_boundary, zero_boundary
from bench_pde.nn.prolongation import prolong, subsampled
from bench_pde.nn.training.network_call import NetworkCall, Y
from bench_pde.nn.training.normaliser import IDENTITY, FieldSums, Normaliser
from bench_pde.nn.training.schedule import Batch
from bench_pde.system.devices import has_float64

Normalisation = Literal["centred", "smoothed", "paper", "none"]

STATISTICS_BATCH = 32


@dataclass
class FieldModel:
    """A network that maps scaled inputs to one scaled field for each of its grids.

    With one grid, that field is the solution itself. With several, the fields are the solution's
    level corrections. A *stored* batch is a list of tensors in physical units: the network's
    inputs, followed by the solutions. An *encoded* batch has the scaled inputs, followed by the
    scaled target of each level.
    """

    call: NetworkCall
    device: torch.device
    log_kappa: bool = False
    boundary: Boundary = ZERO
    extra_l2: float = 0
    trains_in_bfloat16: bool = False
    """Whether the network trains under autocast. The loss itself stays in float32."""
    inputs: dict[str, Normaliser] = field(default_factory=dict)
    """The normaliser of kappa, and of each other field that the network reads."""
    outputs: list[Normaliser] = field(default_factory=list)
    """The normaliser of each level's target."""
    loss_weights: list[float] = field(default_factory=list)
    """The factor of each level's squared error in the loss."""

    def __post_init__(self) -> None:
        self.grids, self.dimension = self.call.grids, self.call.dimension
        # Fields are scaled in float64, so that a small spread about a large mean keeps its digits.
        self.exact_device = self.device if has_float64(self.device) else torch.device("cpu")
        self.loss_weights = [1.0] * len(self.grids)
        read = ["kappa", *(name for names in self.call.inputs if names != Y for name in names)]
        self._normalise_by(dict.fromkeys(read, IDENTITY), [IDENTITY] * len(self.grids))

    def grid(self, cells: int) -> Grid:
        """Return the grid of the model's dimension that has this number of cells along a side."""
        return Grid(cells, self.dimension)

    def _normalise_by(self, inputs: dict[str, Normaliser], outputs: list[Normaliser]) -> None:
        """Adopt these normalisers, and copy their means to the device."""
        self.inputs, self.outputs = inputs, outputs
        on_device = partial(torch.tensor, device=self.exact_device)
        self._input_means = {name: on_device(scaling.mean) for name, scaling in inputs.items()}
        self._output_means = [on_device(scaling.mean) for scaling in outputs]

    def _targets(self, samples: Samples, batch: Batch) -> list[Field]:
        """Return the unscaled target of each level for a batch, in float64."""
        if len(self.grids) == 1:
            return [samples.u[batch.indices].astype(np.float64)]
        return samples.corrections(batch.indices, batch.levels)

    def fit_normalisation(self, train: Samples, kind: Normalisation, max_seconds: float) -> None:
        """Set the normalisers and the loss weights from the samples that have all levels.

        If reading the samples takes longer than `max_seconds`, the samples read so far decide.
        """
        if kind == "none":
            return
        deadline = time.perf_counter() + max_seconds
        input_sums = {name: FieldSums() for name in self.inputs}
        target_sums = [FieldSums() for _ in self.grids]
        batches = np.array_split(np.arange(len(train)), math.ceil(len(train) / STATISTICS_BATCH))
        for indices in batches:
            for name, sums in input_sums.items():
                values = train.fields[name][indices]
                sums.add(np.log(values) if self.log_kappa and name == "kappa" else values)
            for sums, target in zip(target_sums, self._targets(train, Batch(indices)), strict=True):
                sums.add(target)
            if time.perf_counter() > deadline:
                break
        rule = FieldSums.centred if kind == "centred" else FieldSums.standardised
        inputs = {name: rule(sums) for name, sums in input_sums.items()}
        if kind == "paper":
            scaled = [sums.scaled() for sums in target_sums[1:]]
            self._normalise_by(inputs, [target_sums[0].centred(), *scaled])
            if len(self.grids) > 1:
                # Otherwise the finest level would outweigh the coarsest by thousands.
                self.loss_weights = [1 / (cells + 1) ** self.dimension for cells in self.grids]
            return
        if kind == "smoothed":
            self._normalise_by(inputs, [sums.smoothed() for sums in target_sums])
        else:
            self._normalise_by(inputs, [sums.centred() for sums in target_sums])
        # Each level counts with its true H1 error, and predicting the mean has a loss near 1.
        pairs = zip(self._targets(train, Batch(batches[0])), self.outputs, strict=True)
        errors = (target - output.mean for target, output in pairs)
        spread = sum(squared_norm(error, dimension=self.dimension).mean() for error in errors)
        self.loss_weights = [output.scale**2 / (spread or 1.0) for output in self.outputs]

    def _stored_names(self) -> list[object]:
        """Return the names under which the normalisers are stored, with the inputs' first."""
        inputs = (0 if name == "kappa" else f"of {name}" for name in self.inputs)
        return [*inputs, *range(1, len(self.grids) + 1)]

    def normalisation_state(self) -> dict[str, Tensor]:
        """Return the normalisers and the loss weights as tensors, for a checkpoint."""
        state = {"loss_weights": np.array(self.loss_weights)}
        normalisers = [*self.inputs.values(), *self.outputs]
        for key, normaliser in zip(self._stored_names(), normalisers, strict=True):
            state |= {f"mean.{key}": normaliser.mean, f"scale.{key}": np.array(normaliser.scale)}
        return {name: torch.tensor(value) for name, value in state.items()}

    def restore_normalisation(self, state: Mapping[str, Tensor]) -> None:
        """Adopt the normalisers and the loss weights that `normalisation_state` returned."""
        self.loss_weights = state["loss_weights"].tolist()
        normalisers = [
            Normaliser(state[f"mean.{key}"].numpy(), float(state[f"scale.{key}"]))
            for key in self._stored_names()
        ]
        inputs = dict(zip(self.inputs, normalisers, strict=False))
        self._normalise_by(inputs, normalisers[len(inputs) :])

    def on_grid(self, cells: int) -> "FieldModel":
        """Return this single-level model for another grid, with its mean fields interpolated."""
        from scipy.interpolate import CubicSpline

        def resampled(normaliser: Normaliser) -> Normaliser:
            if not (mean := normaliser.mean).ndim:
                return normaliser
            # A solution's mean is smooth, and an error of its interpolation counts as the model's.
            old, new = (np.linspace(0, 1, nodes) for nodes in (len(mean), cells + 1))
            for axis in range(mean.ndim):
                mean = CubicSpline(old, mean, axis=axis)(new)
            return Normaliser(mean, normaliser.scale)

        model = FieldModel(
            replace(self.call, grids=[cells]), self.device, self.log_kappa, self.boundary
        )
        inputs = {name: resampled(normaliser) for name, normaliser in self.inputs.items()}
        model._normalise_by(inputs, [*map(resampled, self.outputs)])
        return model

    def read(self, samples: Samples, batch: Batch) -> list[Tensor]:
        """Return a stored batch, in the host's memory. Any thread may call this."""
        arrays = self.call.arguments(lambda k: samples.inputs.arrays[k][batch.indices], np.stack)
        arrays += samples.solutions(batch.indices, batch.levels)
        tensors = [torch.from_numpy(array) for array in arrays]
        return [x.pin_memory() for x in tensors] if self.device.type == "cuda" else tensors

    def stored_batch(
        self, inputs: Mapping[str, Tensor], solutions: Sequence[Tensor]
    ) -> list[Tensor]:
        """Assemble a stored batch from unscaled inputs by name, and from its solutions."""
        return [*self.call.arguments(inputs.__getitem__, torch.stack), *solutions]

    def exact(self, x: Tensor) -> Tensor:
        """Return a tensor in float64, on the model's device if that has float64, or on the CPU."""
        # A copy to the host that does not wait could be read before it has arrived.
        return x.to(self.exact_device, non_blocking=x.device.type == "cpu").double()

    def _for_network(self, x: Tensor) -> Tensor:
        """Return a tensor with the type and the device of the network's weights."""
        return x.to(self.call.dtype).to(self.device)

    def _scaled_input(self, name: str, x: Tensor) -> Tensor:
        x = x.log() if self.log_kappa and name == "kappa" else x
        return (x - self._input_means[name]) / self.inputs[name].scale

    def _encode_inputs(self, stored: Sequence[Tensor]) -> list[Tensor]:
        """Return the network's scaled arguments, from the first tensors of a stored batch."""
        encoded = []
        for names, x in zip(self.call.inputs, map(self.exact, stored), strict=False):
            if names != Y:
                channels = [*map(self._scaled_input, names, x.split(1, 1))]
                x = torch.cat(channels, 1) if len(channels) > 1 else channels[0]
            encoded.append(self._for_network(x))
        return encoded

    def encode(self, stored: Sequence[Tensor]) -> list[Tensor]:
        """Turn a stored batch into an encoded batch on the device, by decomposing and scaling."""
        solutions = [self.exact(u) for u in stored[len(self.call.inputs) :]]
        if len(solutions) == 1:
            cells = solutions[0].shape[-1] - 1
            steps = [cells // grid for grid in self.grids if grid <= cells]
            solutions = [subsampled(solutions[0], step, self.dimension) for step in steps]
        finer = (fine - prolong(coarse, self.dimension) for coarse, fine in pairwise(solutions))
        targets = [solutions[0], *finer]
        scaled = [
            self._for_network((target - mean) / output.scale)
            for target, mean, output in zip(targets, self._output_means, self.outputs, strict=False)
        ]
        return [*self._encode_inputs(stored), *scaled]

    def _training_precision(self) -> AbstractContextManager[object]:
        if self.trains_in_bfloat16:
            return torch.autocast(self.device.type, torch.bfloat16)
        return nullcontext()

    def training_pass(
        self, encoded: Sequence[Tensor], levels: int | None
    ) -> tuple[list[Tensor], Any]:
        """Run the network on an encoded batch. Return its field on each level, and its output."""
        with self._training_precision():
            return self.call.run(encoded[: len(self.call.inputs)], levels)

    def loss(self, encoded: Sequence[Tensor], levels: int | None = None) -> Tensor:
        """Run the network on an encoded batch, and return the `squared_errors` of its samples."""
        with self._training_precision():
            level_fields = self.call(encoded[: len(self.call.inputs)], levels)
        return self.squared_errors(level_fields, encoded)

    def squared_errors(self, level_fields: Sequence[Tensor], encoded: Sequence[Tensor]) -> Tensor:
        """Return for each sample the weighted sum over levels of the squared H1 errors.

        An error is the network's field less the target in the encoded batch.
        """
        targets = encoded[len(self.call.inputs) :]
        terms = [
            weight * self._squared_norm(zero_boundary(predicted - target, self.boundary))
            for predicted, target, weight in zip(
                level_fields, targets, self.loss_weights, strict=False
            )
        ]
        return torch.stack(terms).sum(0)

    def _squared_norm(self, error: Tensor) -> Tensor:
        h1, axes = squared_h1_norm(error, dimension=self.dimension), [*range(-self.dimension, 0)]
        return h1 + self.extra_l2 * error.square().mean(axes) if self.extra_l2 else h1

    @torch.no_grad()
    def predict(self, stored: Sequence[Tensor]) -> Tensor:
        """Return the solutions for a stored batch, in float64 on `exact_device`."""
        return self.decoded(self.call.evaluated(self._encode_inputs(stored)))

    def differentiable(self, stored: Sequence[Tensor]) -> Tensor:
        """Return the same solutions as `predict`, but so that PyTorch can differentiate them."""
        if not torch.is_grad_enabled():
            return self.predict(stored)
        return self.decoded(self.call(self._encode_inputs(stored)))

    def decoded(self, level_fields: Sequence[Tensor]) -> Tensor:
        """Return the solutions on the finest grid, from the network's field on each level."""
        total, *corrections = (
            zero_boundary(x, self.boundary).to(self.exact_device).double() * output.scale + mean
            for x, mean, output in zip(level_fields, self._output_means, self.outputs, strict=False)
        )
        for correction in corrections:
            total = prolong(with_boundary(total, self.boundary), self.dimension) + correction
        return self.on_finest_grid(with_boundary(total, self.boundary))

    def on_finest_grid(self, u: Tensor) -> Tensor:
        """Interpolate solutions from any level to the finest, and set their boundary values."""
        while u.shape[-1] <= self.grids[-1]:
            u = with_boundary(prolong(u, self.dimension), self.boundary)
        return u
