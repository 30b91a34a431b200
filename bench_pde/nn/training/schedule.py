"""The settings of a training, its learning rates, and the batches of an epoch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pydantic
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from bench_pde.arguments import whole


class Schedule(BaseModel):
    """The settings of a training with Adam, without weight decay.

    The learning rate rises until the fraction `warmup` of the training is done, and stays constant
    until `decay_start`. It then falls linearly until `decay_end`, and stays at
    `final_learning_rate`. The defaults suit short trainings.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    epochs: int = pydantic.Field(default=10, ge=0)
    """The number of passes over the training samples."""
    batch_size: int = pydantic.Field(default=16, ge=1)
    """The number of samples in each step of the optimiser."""
    learning_rate: float = pydantic.Field(default=3e-3, gt=0)
    """The learning rate at its peak, after the warm-up."""
    final_learning_rate: float = pydantic.Field(default=1e-5, ge=0)
    """The learning rate at the end of the training."""
    warmup: float = pydantic.Field(default=0.05, ge=0, le=1)
    """The fraction of the training during which the learning rate rises to its peak."""
    decay_start: float = pydantic.Field(default=0.3, ge=0, le=1)
    """The fraction of the training after which the learning rate falls linearly."""
    decay_end: float = pydantic.Field(default=1.0, ge=0, le=1)
    """The fraction of the training after which the learning rate stays at its final value."""
    beta1: float = pydantic.Field(default=0.9, ge=0, lt=1)
    """The decay rate of the running mean of the gradient, in Adam or SOAP."""
    beta2: float = pydantic.Field(default=0.99, ge=0, lt=1)
    """The decay rate of the running mean of the squared gradient, in Adam or SOAP."""
    max_gradient_norm: float = pydantic.Field(default=1.0, ge=0)
    """The norm to which larger gradients are clipped. The value 0 turns clipping off."""
    validate_every: int = pydantic.Field(default=1, ge=1)
    """The number of epochs between validations. The last epoch is always validated."""

    def rate(self, progress: float) -> float:
        """Return the learning rate at some point of the training.

        Parameters
        ----------
        progress
            The fraction of the training that is done, from 0 to 1.
        """
        ends = (self.learning_rate, self.final_learning_rate)
        rate = float(np.interp(progress, (self.decay_start, self.decay_end), ends))
        return rate * progress / self.warmup if progress < self.warmup else rate


class SoapSchedule(Schedule):
    """A `Schedule` that also lets you choose the optimiser."""

    optimiser: Literal["adam", "soap", "bounded-soap"] = "soap"
    """The optimiser, which is "adam", "soap" or "bounded-soap".

    SOAP (Vyas et al., arXiv 2409.11321) is Adam in the eigenbasis of each layer's gradients. It can
    take a huge step after it has updated that basis, which may ruin a deep network. "bounded-soap"
    limits the step along each basis vector to the learning rate.
    """


@dataclass(frozen=True)
class Batch:
    """The samples of one training step."""

    indices: NDArray[np.intp]
    """The numbers of the samples, counted from 0."""
    levels: int | None = None
    """The number of levels that the step trains, counted from the coarsest. None means all."""
    progress: float = 0.0
    """The fraction of the training that is done at this step, from 0 to 1."""


def shuffled_batches(
    counts: Sequence[int], size: int, generator: np.random.Generator
) -> list[Batch]:
    """Return the batches of one epoch, in random order.

    Batches that have only coarse levels alternate with batches that have all levels. Each coarse
    sample is used once. Samples with all levels are scarce, so they repeat within an epoch.

    Parameters
    ----------
    counts
        The number of samples on each level, coarsest first.
    size
        The number of samples in a batch.
    generator
        The random generator that shuffles the samples.
    """
    size, counts = whole(size, "size"), [whole(count, "counts", 0) for count in counts]

    def shuffled(first: int, stop: int, levels: int | None) -> list[Batch]:
        order = first + generator.permutation(stop - first)
        return [Batch(order[at : at + size], levels) for at in range(0, len(order), size)]

    coarse_batches = []
    for levels in range(1, len(counts)):
        coarse_batches += shuffled(counts[levels], counts[levels - 1], levels)
    full_batches = shuffled(0, counts[-1], None)
    while len(full_batches) < len(coarse_batches):
        full_batches = (full_batches + shuffled(0, counts[-1], None))[: len(coarse_batches)]
    alternating = []
    for index, full in zip(generator.permutation(len(coarse_batches)), full_batches, strict=False):
        alternating += [coarse_batches[index], full]
    return alternating + full_batches[len(coarse_batches) :]


def count_steps(schedule: Schedule, counts: Sequence[int]) -> int:
    """Return the number of optimiser steps of a training, given its samples on each level."""
    epoch = shuffled_batches(counts, schedule.batch_size, np.random.default_rng(0))
    return schedule.epochs * len(epoch)
