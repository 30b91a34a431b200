"""A network with its normalisation: from inputs to solutions, and the H1 loss between."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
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
from bench_pde.nn.training.network_call import NetworkCall, Y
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
    trains_in_bfloat16: bool = False
    """Whether the network runs under autocast in `loss`. The loss itself stays in float32."""
    inputs: dict[str, Normaliser] = field(default_factory=dict)
    """For kappa, and for each other field that the network reads."""
    outputs: list[Normaliser] = field(default_factory=list)
    loss_weights: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.grids = self.call.grids
        # Fields are scaled in float64, so that a small spread about a large mean keeps its digits.
        self.exact_device = self.device if has_float64(self.device) else torch.device("cpu")
        self.loss_weights = [1.0] * len(self.grids)
        read = ["kappa", *(name for names in self.call.inputs if names != Y for name in names)]
        self._normalise_by(dict.fromkeys(read, IDENTITY), [IDENTITY] * len(self.grids))

    def _normalise_by(self, inputs: dict[str, Normaliser], outputs: list[Normaliser]) -> None:
        self.inputs, self.outputs = inputs, outputs
        exact = partial(torch.tensor, device=self.exact_device)
        self._input_means = {name: exact(one.mean) for name, one in inputs.items()}
        self._means = [exact(one.mean) for one in outputs]

    def _targets(self, samples: Samples, batch: Batch) -> list[Field]:
        if len(self.grids) == 1:
            return [samples.u[batch.indices].astype(np.float64)]
        return samples.corrections(batch.indices, batch.levels)

    def fit_normalisation(self, train: Samples, kind: Normalisation, max_seconds: float) -> None:
        """Take statistics over the samples that have all levels, for at most `max_seconds`."""
        if kind == "none":
            return
        deadline = time.perf_counter() + max_seconds
        inputs = {name: FieldSums() for name in self.inputs}
        outputs = [FieldSums() for _ in self.grids]
        batches = np.array_split(np.arange(len(train)), -(-len(train) // STATISTICS_BATCH))
        for indices in batches:
            for name, sums in inputs.items():
                values = train.fields[name][indices]
                sums.add(np.log(values) if self.log_kappa and name == "kappa" else values)
            for sums, target in zip(outputs, self._targets(train, Batch(indices)), strict=True):
                sums.add(target)
            if time.perf_counter() > deadline:
                break
        rule = FieldSums.centred if kind == "centred" else FieldSums.standardised
        given = {name: rule(sums) for name, sums in inputs.items()}
        if kind == "paper":
            scaled = [sums.scaled() for sums in outputs[1:]]
            self._normalise_by(given, [outputs[0].centred(), *scaled])
            if len(self.grids) > 1:
                # Otherwise the finest level would outweigh the coarsest by thousands.
                self.loss_weights = [1 / (cells + 1) ** 2 for cells in self.grids]
            return
        if kind == "smoothed":
            self._normalise_by(given, [sums.smoothed() for sums in outputs])
        else:
            self._normalise_by(given, [sums.centred() for sums in outputs])
        # Each level counts with its true H1 error, and predicting the mean has a loss near 1.
        pairs = zip(self._targets(train, Batch(batches[0])), self.outputs, strict=True)
        spread = sum(squared_norm(target - output.mean).mean() for target, output in pairs)
        self.loss_weights = [output.scale**2 / (spread or 1.0) for output in self.outputs]

    def _stored_names(self) -> list[object]:
        """Those of the inputs' normalisers, and then of the outputs'."""
        inputs = (0 if name == "kappa" else f"of {name}" for name in self.inputs)
        return [*inputs, *range(1, len(self.grids) + 1)]

    def normalisation_state(self) -> dict[str, Tensor]:
        state = {"loss_weights": np.array(self.loss_weights)}
        every = [*self.inputs.values(), *self.outputs]
        for key, one in zip(self._stored_names(), every, strict=True):
            state |= {f"mean.{key}": one.mean, f"scale.{key}": np.array(one.scale)}
        return {name: torch.tensor(value) for name, value in state.items()}

    def restore_normalisation(self, state: Mapping[str, Tensor]) -> None:
        self.loss_weights = state["loss_weights"].tolist()
        every = [
            Normaliser(state[f"mean.{key}"].numpy(), float(state[f"scale.{key}"]))
            for key in self._stored_names()
        ]
        self._normalise_by(dict(zip(self.inputs, every, strict=False)), every[len(self.inputs) :])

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
        inputs = {name: resampled(one) for name, one in self.inputs.items()}
        model._normalise_by(inputs, [*map(resampled, self.outputs)])
        return model

    def read(self, samples: Samples, batch: Batch) -> list[Tensor]:
        """A batch as it is stored, on the host. Any thread may call this."""
        arrays = self.call.arguments(lambda k: samples.inputs.arrays[k][batch.indices], np.stack)
        arrays += samples.solutions(batch.indices, batch.levels)
        tensors = [torch.from_numpy(array) for array in arrays]
        return [x.pin_memory() for x in tensors] if self.device.type == "cuda" else tensors

    def exact(self, x: Tensor) -> Tensor:
        # A copy to the host that does not wait could be read before it has arrived.
        return x.to(self.exact_device, non_blocking=x.device.type == "cpu").double()

    def _narrowed(self, x: Tensor) -> Tensor:
        return x.to(self.call.dtype).to(self.device)

    def _scaled(self, name: str, x: Tensor) -> Tensor:
        x = x.log() if self.log_kappa and name == "kappa" else x
        return (x - self._input_means[name]) / self.inputs[name].scale

    def _encode_inputs(self, given: Sequence[Tensor]) -> list[Tensor]:
        encoded = []
        for names, x in zip(self.call.inputs, map(self.exact, given), strict=False):
            channels = [] if names == Y else [*map(self._scaled, names, x.split(1, 1))]
            x = torch.cat(channels, 1) if channels[1:] else next(iter(channels), x)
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
        terms = zip(targets, self._means, self.outputs, strict=False)
        scaled = [self._narrowed((target - mean) / output.scale) for target, mean, output in terms]
        return [*self._encode_inputs(stored), *scaled]

    def loss(self, encoded: Sequence[Tensor], levels: int | None = None) -> Tensor:
        """Per sample, the weighted sum over levels of the squared H1 norm of output - target."""
        targets = encoded[len(self.call.inputs) :]
        with ExitStack() as precision:
            if self.trains_in_bfloat16:
                precision.enter_context(torch.autocast(self.device.type, torch.bfloat16))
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
        terms = zip(free, self._means, self.outputs, strict=True)
        total, *corrections = (
            x.to(self.exact_device).double() * output.scale + mean for x, mean, output in terms
        )
        for correction in corrections:
            total = prolong(with_boundary(total, self.boundary)) + correction
        return with_boundary(total, self.boundary)
