"""The loss that a network trains on, which is the default loss or the model's own."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bench_pde.data.cases import Case
from bench_pde.data.samples import Samples
from bench_pde.errors import UsageError
from bench_pde.nn.training.feed import TrainingFeed, UnscaledFeed
from bench_pde.nn.training.field_model import FieldModel
from bench_pde.nn.training.memory import is_out_of_memory
from bench_pde.nn.training.optimising import Loss
from bench_pde.nn.training.schedule import Batch


@dataclass(frozen=True)
class TrainingBatch:
    """The samples that `TorchBaseline.training_loss` is given, with the network's predictions.

    The tensors are in float64 and in physical units, and they are on the model's device. Apple's
    GPUs have no float64, so for those the tensors are on the CPU. On a cube, each field has a third
    axis of n+1 nodes.
    """

    prediction: Tensor
    """The predicted solutions, of shape (batch, n+1, n+1), with the known boundary values set."""
    u: Tensor
    """The true solutions, of shape (batch, n+1, n+1)."""
    y: Tensor
    """The parameters of the samples, of shape (batch, p)."""
    fields: dict[str, Tensor]
    """Kappa and each other field that depends on y, by name, each of shape (batch, n+1, n+1)."""
    default_loss: Tensor
    """The loss that the model would have without `training_loss`, of shape (batch,)."""
    output: Any
    """Whatever the network returned, before any scaling, such as a dictionary with more entries."""
    progress: float
    """The fraction of the training that is done, from 0 to 1.

    Under a time limit, it also advances with the clock, and reaches 1 when the time is up.
    """
    levels: int | None
    """The number of levels that this batch trains, counted from the coarsest, or None for all.

    Only the option `decay` makes batches with fewer levels. Their `prediction` and `u` are then
    interpolated from the finest of those levels.
    """


def _checked_losses(losses: object, count: int) -> Tensor:
    """Return what `training_loss` gave as a loss for each of `count` samples, or raise UsageError.

    A single number is taken for the mean over the samples.
    """
    if not isinstance(losses, Tensor) or losses.shape not in ((), (count,)):
        kind = type(losses).__name__
        result = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else f"a {kind}"
        raise UsageError(
            f"training_loss must return a tensor with the loss of each sample, of shape "
            f"({count},), or their mean, but it returns {result}"
        )
    if not losses.requires_grad:
        raise UsageError(
            "the result of training_loss does not depend on the network's weights. Compute it from "
            "batch.prediction with PyTorch's functions, without NumPy and without detach()."
        )
    return losses.expand(count)


def made_up_samples(
    model: FieldModel, case: Case, count: int, levels: int | None = None
) -> tuple[dict[str, Tensor], list[Tensor]]:
    """Return inputs by name and a list of solutions, with the right shapes but no meaning."""
    fine, coarse = model.grid(model.grids[-1]), model.grid(model.grids[:levels][-1])
    field = torch.from_numpy(np.random.default_rng(0).uniform(0.5, 1.5, (count, *fine.shape)))
    inputs = {"y": torch.zeros(count, case.p, dtype=torch.float64)}
    inputs |= dict.fromkeys(("kappa", *case.further), field)
    return inputs, [torch.zeros(count, *coarse.shape)]


@dataclass(frozen=True)
class Objective:
    """Makes the function from a batch to its samples' losses, which the trainer minimises."""

    model: FieldModel
    default_loss: Callable[[Tensor], Tensor]
    """The function from the samples' scaled squared errors to their default losses."""
    own_loss: Callable[[TrainingBatch], Tensor] | None
    """The model's own loss, if it has one."""
    pass_size: int
    """The usual number of samples in one forward pass."""

    def _with_company(self, forward: Callable[[Batch], Any], batch: Batch, count: int) -> Any:
        """Return `forward` of the batch. If that fails on a lone sample, add others after it.

        Batch normalisation cannot train on one sample. The others are among the first `count`.
        """
        try:
            return forward(batch)
        except (ValueError, RuntimeError) as error:
            if len(batch.indices) > 1 or count < 2 or is_out_of_memory(error):
                raise
        others = (batch.indices + np.arange(1, max(self.pass_size, 2))) % count
        return forward(replace(batch, indices=np.r_[batch.indices, others]))

    def _training_batch(
        self, batch: Batch, inputs: Mapping[str, Tensor], solutions: Sequence[Tensor]
    ) -> TrainingBatch:
        """Run the network on unscaled inputs, and return all that a model's own loss may use."""
        model = self.model
        fields = {name: model.exact(values) for name, values in inputs.items()}
        solutions = [model.exact(u) for u in solutions]
        encoded = model.encode(model.stored_batch(fields, solutions))
        level_fields, output = model.training_pass(encoded, batch.levels)
        y = fields.pop("y")
        return TrainingBatch(
            prediction=model.decoded(level_fields),
            u=model.on_finest_grid(solutions[-1]),
            y=y,
            fields=fields,
            default_loss=model.exact(
                self.default_loss(model.squared_errors(level_fields, encoded))
            ),
            output=output,
            progress=batch.progress,
            levels=batch.levels,
        )

    def _of_encoded(self, encoded: Callable[[Batch], list[Tensor]], count: int) -> Loss:
        """Return the default loss as a function of a batch, which `encoded` reads."""

        def squared_errors(batch: Batch) -> Tensor:
            return self.model.loss(encoded(batch), batch.levels)

        def loss(batch: Batch) -> Tensor:
            errors = self._with_company(squared_errors, batch, count)
            return self.default_loss(errors[: len(batch.indices)])

        return loss

    def _of_unscaled(
        self,
        own_loss: Callable[[TrainingBatch], Tensor],
        unscaled: Callable[[Batch], tuple[dict[str, Tensor], list[Tensor]]],
        count: int,
    ) -> Loss:
        """Return the model's own loss as a function of a batch, which `unscaled` reads."""

        def forward(batch: Batch) -> TrainingBatch:
            return self._training_batch(batch, *unscaled(batch))

        def loss(batch: Batch) -> Tensor:
            samples = self._with_company(forward, batch, count)
            return _checked_losses(own_loss(samples), len(samples.u))[: len(batch.indices)]

        return loss

    @contextmanager
    def on(
        self, samples: Samples, counts: Sequence[int]
    ) -> Iterator[tuple[Loss, Callable[[Sequence[Batch]], None]]]:
        """Yield the loss on training samples, and a function that reads batches ahead for it."""
        if self.own_loss:
            with closing(UnscaledFeed(self.model, samples)) as reader:
                yield self._of_unscaled(self.own_loss, reader.unscaled, len(samples)), reader.expect
        else:
            p = samples.inputs.y.shape[1]
            with closing(TrainingFeed(self.model, samples, counts, p)) as feed:
                yield self._of_encoded(feed.encoded, len(samples)), feed.expect

    def on_made_up(self, case: Case, count: int, levels: int | None) -> Loss:
        """Return the loss on `count` made-up samples, which serves to measure its cost."""
        inputs, solutions = made_up_samples(self.model, case, count, levels)
        if self.own_loss:

            def unscaled(batch: Batch) -> tuple[dict[str, Tensor], list[Tensor]]:
                rows = {name: values[batch.indices] for name, values in inputs.items()}
                return rows, [u[batch.indices] for u in solutions]

            return self._of_unscaled(self.own_loss, unscaled, count)
        stored = self.model.stored_batch(inputs, solutions)
        return self._of_encoded(
            lambda batch: self.model.encode([x[batch.indices] for x in stored]), count
        )
