"""The training loop, with validation, the choice of the best weights, time limits and resuming."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from bench_pde.arguments import positive, whole
from bench_pde.errors import UsageError
from bench_pde.nn.training.memory import shrinking
from bench_pde.nn.training.optimising import (
    Loss,
    advance_scheduler,
    make_optimiser,
    micro_batches,
    require_gradients,
    require_network_parameters,
    take_step,
    tell_scheduler,
)
from bench_pde.nn.training.plain_state import dense_parts
from bench_pde.nn.training.progress import Curve, Progress
from bench_pde.nn.training.schedule import Batch, Schedule, count_steps, shuffled_batches
from bench_pde.nn.training.state import TrainingState
from bench_pde.nn.training.tensor_files import set_weights, weights_of
from bench_pde.system.answering import follow_validation

# A checkpoint is written at the end of an epoch, unless writing would take more than this share of
# the time since the last checkpoint.
CHECKPOINT_SHARE = 0.02
# Within an epoch, a checkpoint is written after this many seconds.
CHECKPOINT_SECONDS = 300.0
# The batches of this many steps, including the next step, are announced for reading.
STEPS_AHEAD = 3
# The curve of the training loss has at most this many points.
LOSS_POINTS = 100
# Under a time limit, the network is also validated within an epoch. The wait between validations
# is ten times a validation's duration, but lies between these shares of the limit.
SHORTEST_WAIT, LONGEST_WAIT = 0.1, 0.25


def _is_beyond_repair(network: nn.Module) -> bool:
    """Return whether any weight is NaN or infinite. No step leads back from such weights."""
    return not all(dense_parts(weights)[-1].isfinite().all() for weights in network.parameters())


def _validate(state: TrainingState, validation_error: Callable[[], float]) -> float:
    """Measure and return the validation error, and keep the weights if they are the best so far."""
    state.network.eval()
    error = validation_error()
    follow_validation(lambda: error)
    state.read_losses()
    if error < state.progress.best_error:
        state.best_weights = weights_of(state.network)
    elif not math.isfinite(error):
        state.progress.finished |= _is_beyond_repair(state.network)
    state.progress.add_validation(error)
    state.network.train()
    return error


def _conclude(state: TrainingState, planned_steps: int) -> None:
    """Give the network its best weights, and note or raise it if the training went wrong."""
    progress = state.progress
    if not any(step > 0 or not planned_steps for step, _ in progress.history):
        raise FloatingPointError(
            f"training diverged at step {progress.astray_since}: every validation error since the "
            "start is NaN or infinite"
        )
    best_step, _ = min(progress.history, key=lambda point: point[1])
    if progress.astray_since is not None:
        progress.history.divergence = progress.astray_since, best_step
    else:
        progress.history.never_improved = progress.step > 0 and best_step == 0
    set_weights(state.network, state.best_weights)
    state.network.eval()


class _Clock:
    """Measures the time of a training and of its parts, and decides from those what is due."""

    def __init__(self, earlier_seconds: float, max_seconds: float | None) -> None:
        self._started = time.perf_counter() - earlier_seconds
        self._limit = max_seconds or math.inf
        self.seconds = self._validated_at = self._saved_at = earlier_seconds
        self._step_seconds = self._validating_seconds = self._saving_seconds = 0.0

    def lap(self) -> float:
        """Update `seconds`, the time of the training so far, and return by how much it grew."""
        before, self.seconds = self.seconds, time.perf_counter() - self._started
        return self.seconds - before

    def note_step(self) -> None:
        self._step_seconds = self.lap()

    def note_validation(self) -> None:
        self._validating_seconds, self._validated_at = self.lap(), self.seconds

    def note_checkpoint(self) -> None:
        self._saving_seconds, self._saved_at = self.lap(), self.seconds

    def share_used(self) -> float:
        """Return the share of the time limit that is used, allowing for one last validation."""
        return self.seconds / max(self._limit - self._validating_seconds, 1e-9)

    def has_time_for_a_step(self) -> bool:
        """Return whether one more step and one last validation fit into the time limit."""
        return self.seconds + self._step_seconds + self._validating_seconds <= self._limit

    def is_validation_due(self) -> bool:
        """Return whether the time limit calls for a validation, wherever the epoch stands."""
        wait = max(10 * self._validating_seconds, SHORTEST_WAIT * self._limit)
        # Even a very slow validation must leave most of the time to the training.
        wait = max(min(wait, LONGEST_WAIT * self._limit), 3 * self._validating_seconds)
        is_near_the_end = self.seconds + 3 * self._validating_seconds > self._limit
        return self.seconds - self._validated_at >= wait and not is_near_the_end

    def is_checkpoint_due(self, *, ends_epoch: bool) -> bool:
        wait = self._saving_seconds / CHECKPOINT_SHARE if ends_epoch else CHECKPOINT_SECONDS
        return self.seconds - self._saved_at >= wait


def train(
    network: nn.Module,
    schedule: Schedule,
    *,
    counts: Sequence[int],
    loss: Loss,
    validate: Callable[[], float],
    optimiser: Optimizer | None = None,
    scheduler: LRScheduler | None = None,
    scheduler_steps: int | None = None,
    seed: int = 0,
    micro_batch: int | None = None,
    checkpoint: Path | None = None,
    max_seconds: float | None = None,
    on_progress: Callable[[float], object] = lambda _: None,
    on_curves: Callable[[Curve, Curve], object] = lambda *_: None,
    on_upcoming: Callable[[list[Batch]], object] = lambda _: None,
) -> Progress:
    """Train a network, and leave it in evaluation mode with its best validation weights.

    Parameters
    ----------
    network
        The PyTorch module to train.
    schedule
        The training settings, such as the optimiser, the learning rates and the batch size.
    counts
        The number of training samples on each level, coarsest first. For a single-level network,
        this is a list of one number.
    loss
        A function that takes a `Batch`, and returns the loss of each of its samples.
    validate
        A function that returns the network's current validation error.
    optimiser
        Your own PyTorch optimiser, in place of the optimiser and the learning rates of `schedule`.
    scheduler
        A PyTorch learning-rate scheduler for your own optimiser. It is stepped after every batch,
        but a `ReduceLROnPlateau` is stepped with the validation error.
    scheduler_steps
        The number of steps that `scheduler` spans. They are spread evenly over the training. The
        default is the number of steps of the optimiser.
    seed
        The seed that decides the order of the samples.
    micro_batch
        The largest number of samples in one call of `loss`. It is halved whenever memory runs out.
        With None, `loss` always gets a whole batch.
    checkpoint
        The path of a file to which the training is saved, and from which it resumes.
    max_seconds
        A limit on the training time, in seconds. If the steps would not finish in time, the
        learning-rate schedule is compressed to fit.
    on_progress
        A function that is called with the fraction of the training that is done.
    on_curves
        A function that is called with the validation errors and the training losses so far,
        whenever one of them grows. Pass `Baseline.report_curves` to have them stored and shown.
    on_upcoming
        A function that is called before each step with the batches that come next, so that it can
        load them in advance.
    """
    seed, micro_batch = whole(seed, "seed", 0), micro_batch and whole(micro_batch, "micro_batch")
    if max_seconds and max_seconds != math.inf:
        max_seconds = positive(max_seconds, "max_seconds")
    if scheduler is not None and optimiser is None:
        raise UsageError("a scheduler needs its optimiser, so give the argument optimiser too")
    if optimiser is not None:
        require_network_parameters(optimiser, network)
    state = TrainingState(network, optimiser or make_optimiser(network, schedule), scheduler)
    if checkpoint:
        state.resume(checkpoint)
    progress = state.progress
    progress.resumed_seconds = progress.seconds
    clock = _Clock(progress.seconds, max_seconds)
    report_curves = partial(on_curves, progress.history, progress.loss_history)

    def epoch_batches(epoch: int) -> list[Batch]:
        return shuffled_batches(counts, schedule.batch_size, np.random.default_rng([seed, epoch]))

    def fraction_done() -> float:
        """Return how much of the training is done in the middle of the next step."""
        return min(max((progress.step + 0.5) / planned_steps, clock.share_used()), 1.0)

    if not progress.step and not progress.finished:
        # The initial weights compete too, since a constructed network may be best left alone.
        _validate(state, validate)
        clock.note_validation()
    report_curves()
    planned_steps, steps_per_epoch = count_steps(schedule, counts), len(epoch_batches(0))
    scheduler_steps = whole(scheduler_steps or planned_steps, "scheduler_steps", 0)
    batches = epoch_batches(progress.step // steps_per_epoch)
    network.train()
    while progress.step < planned_steps and not progress.finished:
        done = fraction_done()
        if optimiser is None:
            for group in state.optimiser.param_groups:
                group["lr"] = schedule.rate(done)
        position, micro_size = progress.step % steps_per_epoch, micro_batch or schedule.batch_size
        upcoming = batches[position : position + STEPS_AHEAD]
        on_upcoming([part for batch in upcoming for part in micro_batches(batch, micro_size)])
        batch = replace(upcoming[0], progress=done)
        step = partial(take_step, state.optimiser, schedule, loss, batch)
        if micro_batch:
            mean_loss, micro_batch = shrinking(step, micro_batch, len(batch.indices))
        else:
            mean_loss = step(micro_size)
        state.unread_losses.append(mean_loss)
        progress.step += 1
        on_progress(done)

        clock.note_step()
        progress.finished = progress.step == planned_steps or not clock.has_time_for_a_step()
        next_done = fraction_done()
        if scheduler is not None:
            # Without a time limit, this is one step of the scheduler for each batch.
            due_steps = min(int(next_done * scheduler_steps), scheduler_steps - 1)
            advance_scheduler(scheduler, due_steps - progress.scheduler_steps)
            progress.scheduler_steps = max(due_steps, progress.scheduler_steps)
        if progress.finished or int(next_done * LOSS_POINTS) > int(done * LOSS_POINTS):
            state.read_losses()
            progress.add_loss_point()
            report_curves()
            # An epoch can take hours, so a ruined training must not wait for its next validation.
            progress.finished |= progress.astray_since is not None and _is_beyond_repair(network)

        epoch, position = divmod(progress.step, steps_per_epoch)
        if optimiser is not None and progress.step == steps_per_epoch:
            require_gradients(optimiser, network)
        if not position:
            batches = epoch_batches(epoch)
        is_planned_validation = not position and epoch % schedule.validate_every == 0
        if is_planned_validation or progress.finished or clock.is_validation_due():
            error = _validate(state, validate)
            clock.note_validation()
            if is_planned_validation:
                tell_scheduler(scheduler, error)
            report_curves()
        progress.seconds = clock.seconds
        if checkpoint and (progress.finished or clock.is_checkpoint_due(ends_epoch=not position)):
            state.save(checkpoint)
            clock.note_checkpoint()

    _conclude(state, planned_steps)
    clock.lap()
    progress.seconds = clock.seconds
    return progress
