"""The table `[scaling]` of a suite file, and what a record stores of that study."""

from collections.abc import Sequence
from typing import Annotated, Literal

import pydantic
from pydantic import field_validator

from bench_pde.data.suites import Count
from bench_pde.results.field_types import Hash, Whole
from bench_pde.results.record import Record
from bench_pde.system.parsing import Strict


class Scaling(Strict):
    """The table `[scaling]` trains every model that learns on several numbers of samples."""

    train_samples: list[Count] = pydantic.Field(min_length=1, max_length=16)
    """The numbers of training samples. None of them may exceed `samples.train`."""
    equal: Literal["steps", "epochs"] = "steps"
    """Whether the steps or the epochs are kept equal when the number of samples changes. With
    "steps", the epochs are adjusted to give the same number of optimiser steps. With "epochs", the
    model's options stay as they are, so that fewer samples also mean fewer steps.
    """

    @field_validator("train_samples")
    @classmethod
    def _ascending(cls, counts: list[int]) -> list[int]:
        return sorted(set(counts))


class ScalingTraining(Strict):
    """The place of one training in a model's series of trainings."""

    plan: Scaling
    ordinary_job: Hash
    """The hash of the model's ordinary job, which has the same case and seed."""
    steps: Whole | None
    """The number of steps that the training really took, or None if the model reports none."""


Table = Annotated[
    Scaling,
    pydantic.Field(
        description="With this table, every model that learns is also trained on other numbers of "
        "samples. These trainings are scored on the test samples, and get no rank."
    ),
]
Section = Annotated[
    ScalingTraining,
    pydantic.Field(
        description="The suite's table `[scaling]`, the hash of the model's ordinary job, and the "
        "number of steps that this training really took."
    ),
]


def training_of(record: Record) -> ScalingTraining | None:
    """Return the record's place in a series of trainings, or None if it belongs to no series."""
    training: ScalingTraining | None = dict(record)["scaling"]
    return training


def steps_taken(history: Sequence[tuple[int, float]]) -> int | None:
    """Return the step at which a learning curve ends, or None if the curve is empty."""
    return history[-1][0] if history else None


def columns(record: Record) -> dict[str, float | None]:
    """Return the number of steps of the record's training, for the tables of results."""
    training = training_of(record)
    return {"steps": training.steps if training else None}
