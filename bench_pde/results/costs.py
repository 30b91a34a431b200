"""The parts of a record that say what a model's training, predictions and data cost."""

from bench_pde.results.field_types import Amount, Text, Whole
from bench_pde.system.parsing import Strict


class Cost(Strict):
    """The costs of a model's training, predictions and data. An unknown cost is null."""

    train_seconds: Amount | None = None
    """The wall time of `fit`. It includes validation and loading data, but not generating data."""
    predict_seconds_per_sample: Amount | None = None
    """The time of `predict` on a batch, divided by the batch's size. It is measured after a
    warm-up, and includes copying the result to the host's memory.
    """
    cores_shared: bool = False
    """Whether other work ran on the job's cores."""
    parameters: Whole | None = None
    """The number of real numbers that were fitted."""
    train_samples: Whole | None = None
    """The number of training samples. With the option `decay`, it counts the coarsest level."""
    validation_samples: Whole | None = None
    """The number of validation samples that the model was given."""
    full_solve_equivalents: Amount | None = None
    """The nominal cost of the training data, in solves on the suite's grid. Each sample counts
    once, at its finest level, in proportion to that level's cells.
    """
    full_solves_spent: Amount | None = None
    """The cost of the solves that really made the training data, in the same unit."""
    peak_memory_bytes: Whole | None = None
    """The peak resident size of the job's process."""
    peak_device_bytes: Whole | None = None
    """The largest amount of GPU memory that PyTorch held."""
    solve_seconds: Amount | None = None
    """The time of one solve on the suite's grid, measured alongside the model."""
    speedup: Amount | None = None
    """The time of the cheapest solver setting that is as accurate as the model, divided by the
    model's time.
    """


class Timing(Strict):
    """The result of timing a model and the solver in turns. Each ratio has its three quartiles."""

    solves: tuple[Amount, Amount, Amount]
    speedup: tuple[Amount, Amount, Amount] | None = None
    rival: Text | None = None
    """The name of the solver setting against which the speed-up is measured."""
    rounds: Whole
    is_steady: bool


class Retimed(Strict):
    """Where the predictions were timed, if that was not in the job that trained the model."""

    hardware: Text
    device: Text | None = None
    commit: Text | None = None
    first_solve_seconds: Amount | None = None
    """The time of one solve on the machine that trained the model."""
