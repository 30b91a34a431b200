"""Estimates how long a `TorchBaseline` will train, from a few steps on made-up data."""

from collections.abc import Callable

import numpy as np

from bench_pde.data.samples import reading_seconds
from bench_pde.models.baseline import Task
from bench_pde.nn.training.schedule import Schedule, count_steps, shuffled_batches
from bench_pde.system.timing import least_seconds

# On a CPU, a step is first timed on a batch of about this many nodes.
ESTIMATED_NODES = 12_800
# If that step takes less than this many seconds, a whole batch is timed instead.
QUICK_STEP_SECONDS = 0.1

# Takes the size of a batch and its number of levels, and returns a function that takes one step.
StepMaker = Callable[[int, int | None], Callable[[], object]]


def _seconds_per_sample(make_step: StepMaker, task: Task, size: int, levels: int | None) -> float:
    """Return the time of a training step on `size` samples, divided by that size."""

    def measured(count: int) -> float:
        return least_seconds(make_step(count, levels), task.device) / count

    if task.device != "cpu":
        return measured(size)
    # A sample of many nodes keeps a CPU as busy as a batch does. A cube needs a second sample,
    # since PyTorch convolves a lone cube more slowly.
    few = min(size, max(ESTIMATED_NODES // task.cells**task.dimension, task.dimension - 1))
    seconds = measured(few)
    # Only a whole batch shares the optimiser's time among its samples as training does.
    return measured(size) if few < size and few * seconds < QUICK_STEP_SECONDS else seconds


def training_seconds(
    make_step: StepMaker,
    task: Task,
    schedule: Schedule,
    *,
    counts: list[int],
    validation_count: int,
    micro_batch: int,
    is_cached: bool,
) -> float:
    """Return the estimated seconds of a training, with its validations and its reading of data.

    `counts` gives the training samples on each level. With `is_cached`, they are read only once.
    """
    batches = shuffled_batches(counts, schedule.batch_size, np.random.default_rng(0))
    size = min(schedule.batch_size, micro_batch)
    per_sample = {
        levels: _seconds_per_sample(make_step, task, size, levels)
        for levels in {batch.levels for batch in batches}
    }
    validated = validation_count / schedule.validate_every
    # A forward pass takes about a third of a step.
    computing = validated * per_sample[None] / 3
    computing += sum(len(batch.indices) * per_sample[batch.levels] for batch in batches)
    per_read = reading_seconds(task.case, task.cells)
    streamed = 0 if is_cached else sum(len(batch.indices) for batch in batches)
    reading = per_read * (validated + streamed)
    # A GPU computes while the host reads.
    epoch = computing + reading if task.device == "cpu" else max(computing, reading)
    # The normalisation reads all samples once, and so does the filling of the cache.
    preparing = (2 if is_cached else 1) * counts[-1] * per_read
    return float(count_steps(schedule, counts) / len(batches) * epoch + preparing)
