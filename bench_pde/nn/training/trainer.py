"""The one training loop: micro-batches, the best validation model, time limits and resuming."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from bench_pde.arguments import positive, whole
from bench_pde.errors import UsageError
from bench_pde.nn.training.memory import shrinking
from bench_pde.nn.training.schedule import Batch, Schedule, SoapSchedule, shuffled_batches
from bench_pde.nn.training.soap import Soap
from bench_pde.nn.training.tensor_files import (
    DamagedCheckpoint,
    read_tensors,
    set_weights,
    weights_of,
    write_tensors,
)
from bench_pde.system.answering import follow_validation

Loss = Callable[[Batch], Tensor]

# A checkpoint is written at the end of an epoch, unless that would take more than this share of
# the time since the last one, and within an epoch every so many seconds.
CHECKPOINT_SHARE = 0.02
CHECKPOINT_SECONDS = 300.0
# The steps, the next one included, whose batches are announced for reading.
STEPS_AHEAD = 3
# Training has diverged if it ends with a validation error so many times its best.
DIVERGED = 10


class History(list[tuple[int, float]]):
    """(step, validation error) for each validation that gave a finite one."""

    divergence: tuple[int, int] | None = None
    """The step at which training diverged, and the one whose weights were kept."""


@dataclass
class Progress:
    """Where training stands."""

    step: int = 0
    seconds: float = 0.0
    resumed_seconds: float = 0.0
    finished: bool = False
    history: History = field(default_factory=History)
    astray_since: int | None = None
    """The first step since the last sound validation whose loss or validation was not sound."""


def make_optimiser(network: nn.Module, schedule: Schedule) -> torch.optim.Optimizer:
    parameters = [p for p in network.parameters() if p.requires_grad]
    fused = all(p.is_floating_point() and not p.is_meta for p in parameters)
    betas = (schedule.beta1, schedule.beta2)
    if isinstance(schedule, SoapSchedule) and schedule.optimiser == "soap":
        return Soap(parameters, schedule.learning_rate, betas)
    # An explicit False would also stop it from stepping all of a GPU's tensors together.
    return torch.optim.Adam(parameters, schedule.learning_rate, betas, fused=fused or None)


def _micro_batches(batch: Batch, micro: int) -> list[Batch]:
    parts = np.array_split(batch.indices, math.ceil(len(batch.indices) / micro))
    return [Batch(indices, batch.levels) for indices in parts]


def take_step(
    optimiser: torch.optim.Optimizer, schedule: Schedule, loss: Loss, batch: Batch, micro: int
) -> Tensor:
    """One update on the batch's mean loss, accumulated over at most `micro` samples at a time.

    Returns that loss where it is, since reading it would make a GPU wait.
    """
    optimiser.zero_grad()
    shares = []
    for part in _micro_batches(batch, micro):
        share = loss(part).sum() / len(batch.indices)
        share.backward()
        shares.append(share.detach())
    if schedule.max_gradient_norm:
        parameters = optimiser.param_groups[0]["params"]
        together = parameters[0].device.type in ("cpu", "cuda")
        # The norm of a complex tensor takes as long as a tenth of a step, and of its parts no time.
        gradients = (p.grad for p in parameters if p.grad is not None)
        real = [torch.view_as_real(g.resolve_conj()) if g.is_complex() else g for g in gradients]
        norm = nn.utils.get_total_norm(real, foreach=together)
        nn.utils.clip_grads_with_norm_(parameters, schedule.max_gradient_norm, norm, together)
    try:
        optimiser.step()
    except torch.OutOfMemoryError as error:
        # Some weights may have moved already, so this step must not be taken again.
        raise UsageError(f"the device has too little memory for the optimiser: {error}") from None
    return sum(shares[1:], shares[0])


@dataclass
class _State:
    """Everything that a resumed run needs to go on bit for bit."""

    network: nn.Module
    optimiser: torch.optim.Optimizer
    progress: Progress = field(default_factory=Progress)
    best: dict[str, Tensor] = field(default_factory=dict)
    losses: list[Tensor] = field(default_factory=list)
    """Of the last steps, not yet looked at."""

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def _read_losses(self) -> None:
        is_finite = torch.stack(self.losses).isfinite().tolist() if self.losses else []
        if False in is_finite and self.progress.astray_since is None:
            self.progress.astray_since = (
                self.progress.step + 1 - len(is_finite) + is_finite.index(False)
            )
        self.losses.clear()

    def save(self, path: Path) -> None:
        self._read_losses()
        groups = {"weights": weights_of(self.network), "best": self.best}
        groups["random"] = {"cpu": torch.get_rng_state()}
        if (kind := self.device.type) in ("cuda", "mps"):
            groups["random"][kind] = getattr(torch, kind).get_rng_state(self.device)
        groups |= {f"adam.{k}": state for k, state in self.optimiser.state_dict()["state"].items()}
        tensors = {f"{g}/{name}": t for g, group in groups.items() for name, t in group.items()}
        write_tensors(path, tensors, {"progress": asdict(self.progress)})

    def resume(self, path: Path) -> None:
        """Take up a checkpoint. Without a sound one, training starts afresh, to the same end."""
        try:
            tensors, notes = read_tensors(path)
        except DamagedCheckpoint:
            return
        groups: dict[str, dict[str, Tensor]] = {"best": {}}
        for key, tensor in tensors.items():
            group, name = key.split("/", 1)
            groups.setdefault(group, {})[name] = tensor
        set_weights(self.network, groups["weights"])
        adam = {int(g[5:]): state for g, state in groups.items() if g.startswith("adam.")}
        for index, state in adam.items():
            # The fused optimiser needs its moments in their parameter's memory layout.
            parameter = self.optimiser.param_groups[0]["params"][index]
            for name in state.keys() & {"exp_avg", "exp_avg_sq"}:
                state[name] = torch.empty_like(parameter).copy_(state[name])
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": adam})
        torch.set_rng_state(groups["random"]["cpu"])
        if (kind := self.device.type) != "cpu" and kind in groups["random"]:
            getattr(torch, kind).set_rng_state(groups["random"][kind], self.device)
        self.best, self.progress = groups["best"], Progress(**notes["progress"])
        self.progress.history = History((step, error) for step, error in self.progress.history)

    def validate(self, error_of: Callable[[], float]) -> None:
        self.network.eval()
        error, progress = error_of(), self.progress
        follow_validation(lambda: error)
        best = min((earlier for _, earlier in progress.history), default=math.inf)
        self._read_losses()
        if math.isfinite(error):
            if error < best:
                self.best = weights_of(self.network)
            progress.history.append((progress.step, error))
        elif not all(weights.isfinite().all() for weights in self.network.parameters()):
            progress.finished = True  # No step leads back from there.
        if math.isfinite(error) and error <= DIVERGED * best:
            progress.astray_since = None
        elif progress.astray_since is None:
            progress.astray_since = progress.step
        self.network.train()


def train(
    network: nn.Module,
    schedule: Schedule,
    *,
    counts: Sequence[int],
    loss: Loss,
    validate: Callable[[], float],
    seed: int = 0,
    micro_batch: int | None = None,
    checkpoint: Path | None = None,
    max_seconds: float | None = None,
    on_progress: Callable[[float], object] = lambda _: None,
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
    on_upcoming
        A function that is called before each step with the batches that come next, so that it can
        load them in advance.
    """
    seed, micro_batch = whole(seed, "seed", 0), micro_batch and whole(micro_batch, "micro_batch")
    if max_seconds and max_seconds != math.inf:
        max_seconds = positive(max_seconds, "max_seconds")
    state = _State(network, make_optimiser(network, schedule))
    if checkpoint:
        state.resume(checkpoint)
    progress = state.progress
    progress.resumed_seconds = progress.seconds
    started = time.perf_counter() - progress.seconds
    saved_at, saving_seconds, validating_seconds = progress.seconds, 0.0, 0.0

    def elapsed() -> float:
        return time.perf_counter() - started

    def epoch_batches(epoch: int) -> list[Batch]:
        return shuffled_batches(counts, schedule.batch_size, np.random.default_rng([seed, epoch]))

    if not progress.step and not progress.finished:
        # The initial weights compete too: a constructed network may be best left alone.
        state.validate(validate)
        validating_seconds = elapsed()
    batches = epoch_batches(0)
    total = schedule.epochs * len(batches)
    batches = epoch_batches(progress.step // len(batches))
    network.train()
    while progress.step < total and not progress.finished:
        before = elapsed()
        by_clock = before / max(max_seconds - validating_seconds, 1e-9) if max_seconds else 0.0
        done = min(max((progress.step + 0.5) / total, by_clock), 1.0)
        for group in state.optimiser.param_groups:
            group["lr"] = schedule.rate(done)
        position, micro = progress.step % len(batches), micro_batch or schedule.batch_size
        upcoming = batches[position : position + STEPS_AHEAD]
        on_upcoming([part for batch in upcoming for part in _micro_batches(batch, micro)])
        step = partial(take_step, state.optimiser, schedule, loss, upcoming[0])
        if micro_batch:
            mean_loss, micro_batch = shrinking(step, micro_batch, len(upcoming[0].indices))
        else:
            mean_loss = step(micro)
        state.losses.append(mean_loss)
        progress.step += 1
        on_progress(done)

        next_step_ends = 2 * elapsed() - before + validating_seconds
        progress.finished = progress.step == total or next_step_ends > (max_seconds or math.inf)
        epoch, position = divmod(progress.step, len(batches))
        if not position:
            batches = epoch_batches(epoch)
        if progress.finished or (not position and epoch % schedule.validate_every == 0):
            before = elapsed()
            state.validate(validate)
            validating_seconds = elapsed() - before
        progress.seconds = elapsed()
        due = CHECKPOINT_SECONDS if position else saving_seconds / CHECKPOINT_SHARE
        if checkpoint and (progress.finished or progress.seconds - saved_at >= due):
            state.save(checkpoint)
            saved_at, saving_seconds = elapsed(), elapsed() - progress.seconds

    if not any(step > 0 or not total for step, _ in progress.history):
        raise FloatingPointError(
            f"training diverged at step {progress.astray_since}: every validation error since the "
            "start is NaN or infinite"
        )
    if progress.astray_since is not None:
        kept, _ = min(progress.history, key=lambda point: point[1])
        progress.history.divergence = progress.astray_since, kept
    set_weights(network, state.best)
    network.eval()
    progress.seconds = elapsed()
    return progress
