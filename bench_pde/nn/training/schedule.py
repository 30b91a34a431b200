"""What the trainer does when: learning rates, and the batches of an epoch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from bench_pde.arguments import whole


class Schedule(BaseModel):
    """Adam without weight decay. The defaults are the recipe for short budgets.

    The learning rate rises until the fraction `warmup` of training, stays until `decay_start`,
    falls linearly until `decay_end`, and stays at `final_learning_rate`.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    epochs: int = Field(default=10, ge=0)
    """Passes over the training samples."""
    batch_size: int = Field(default=16, ge=1)
    """Samples for each step."""
    learning_rate: float = Field(default=3e-3, gt=0)
    """The highest rate."""
    final_learning_rate: float = Field(default=1e-5, ge=0)
    """The rate at the end."""
    warmup: float = Field(default=0.05, ge=0, le=1)
    """The rate rises until this share of training is done."""
    decay_start: float = Field(default=0.3, ge=0, le=1)
    """From this share on, it falls linearly."""
    decay_end: float = Field(default=1.0, ge=0, le=1)
    """From this share on, it stays at the final rate."""
    beta1: float = Field(default=0.9, ge=0, lt=1)
    """The memory of the gradient's mean, in Adam or SOAP."""
    beta2: float = Field(default=0.99, ge=0, lt=1)
    """That of its square."""
    max_gradient_norm: float = Field(default=1.0, ge=0)
    """Longer gradients are scaled down to this norm. 0 turns that off."""
    validate_every: int = Field(default=1, ge=1)
    """In epochs. The last epoch is always validated."""

    def rate(self, progress: float) -> float:
        """Return the learning rate.

        Parameters
        ----------
        progress
            The fraction of training that is done.
        """
        ends = (self.learning_rate, self.final_learning_rate)
        rate = float(np.interp(progress, (self.decay_start, self.decay_end), ends))
        return rate * progress / self.warmup if progress < self.warmup else rate


class SoapSchedule(Schedule):
    """The same schedule with a choice of optimiser."""

    optimiser: Literal["adam", "soap"] = "soap"
    """SOAP (Vyas et al., arXiv 2409.11321) is Adam in the eigenbasis of each layer's gradients."""


@dataclass(frozen=True)
class Batch:
    """The samples of one step."""

    indices: NDArray[np.intp]
    """Their numbers."""
    levels: int | None = None
    """How many of the coarsest levels they train. None means all."""


def shuffled_batches(
    counts: Sequence[int], size: int, generator: np.random.Generator
) -> list[Batch]:
    """Return the batches of one epoch.

    Samples that lack fine levels are each used once, and every batch of them is followed by a
    batch that has all levels. Those few samples repeat as often as that takes.

    Parameters
    ----------
    counts
        The samples on each level, coarsest first.
    size
        The samples in a batch.
    generator
        Shuffles them.
    """
    size, counts = whole(size, "size"), [whole(count, "counts", 0) for count in counts]

    def cut(first: int, stop: int, levels: int | None) -> list[Batch]:
        order = first + generator.permutation(stop - first)
        return [Batch(order[at : at + size], levels) for at in range(0, len(order), size)]

    partial = [b for k in range(1, len(counts)) for b in cut(counts[k], counts[k - 1], k)]
    complete = cut(0, counts[-1], None)
    while len(complete) < len(partial):
        complete = (complete + cut(0, counts[-1], None))[: len(partial)]
    pairs = zip(generator.permutation(len(partial)), complete, strict=False)
    return [b for index, full in pairs for b in (partial[index], full)] + complete[len(partial) :]
