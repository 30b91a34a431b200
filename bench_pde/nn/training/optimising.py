"""One step of an optimiser on a batch, and the schedule of its learning rate."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from bench_pde.errors import UsageError
from bench_pde.nn.training.schedule import Batch, Schedule, SoapSchedule
from bench_pde.nn.training.soap import Soap

Loss = Callable[[Batch], Tensor]

# To keep up with a time limit, a scheduler takes several steps after one batch. With at most this
# many steps for each second of the limit, those steps take a few percent of the time at most.
SCHEDULER_STEPS_PER_SECOND = 1000


def make_optimiser(network: nn.Module, schedule: Schedule) -> Optimizer:
    """Return the optimiser that the schedule names, which is Adam unless it names SOAP."""
    parameters = [p for p in network.parameters() if p.requires_grad]
    fused = all(p.is_floating_point() and not p.is_meta for p in parameters)
    betas = (schedule.beta1, schedule.beta2)
    if isinstance(schedule, SoapSchedule) and schedule.optimiser != "adam":
        is_bounded = schedule.optimiser == "bounded-soap"
        return Soap(parameters, schedule.learning_rate, betas, is_bounded=is_bounded)
    # An explicit False would also stop Adam from stepping all of a GPU's tensors together.
    return torch.optim.Adam(parameters, schedule.learning_rate, betas, fused=fused or None)


def parameters_of(optimiser: Optimizer) -> list[Tensor]:
    """Return the parameters of all of the optimiser's groups, in order."""
    return [parameter for group in optimiser.param_groups for parameter in group["params"]]


def _trained_parameters(optimiser: Optimizer, network: nn.Module) -> list[Tensor]:
    """Return the parameters of the network that the optimiser holds, and that are not frozen."""
    held = {id(parameter) for parameter in parameters_of(optimiser)}
    return [p for p in network.parameters() if id(p) in held and p.requires_grad]


def require_network_parameters(optimiser: Optimizer, network: nn.Module) -> None:
    """Raise UsageError if the optimiser holds no trainable parameter of the network."""
    if not _trained_parameters(optimiser, network):
        raise UsageError(
            f"the optimiser {type(optimiser).__name__} holds no trainable parameter of the network "
            "that is trained. In configure_optimizers, give it self.module.parameters(), since "
            "each call of self.network() builds another network."
        )


def require_gradients(optimiser: Optimizer, network: nn.Module) -> None:
    """Raise UsageError if the optimiser's steps so far had no gradient for any of the network."""
    # The last step may have had no gradient, but the optimiser's state shows an earlier one.
    parameters = _trained_parameters(optimiser, network)
    if not any(p.grad is not None or optimiser.state.get(p) for p in parameters):
        raise UsageError(
            f"the network's parameters that the optimiser {type(optimiser).__name__} holds got no "
            "gradient in the first epoch, so the loss does not depend on them. Give it the "
            "parameters that the prediction uses, such as self.module.parameters()."
        )


def micro_batches(batch: Batch, size: int) -> list[Batch]:
    """Cut a batch into nearly equal parts of at most `size` samples."""
    parts = np.array_split(batch.indices, math.ceil(len(batch.indices) / size))
    return [replace(batch, indices=indices) for indices in parts]


def _clip_gradients(parameters: list[Tensor], max_norm: float) -> None:
    """Scale the gradients down, if the norm of all of them together is above `max_norm`."""
    together = parameters[0].device.type in ("cpu", "cuda")
    gradients = [p.grad for p in parameters if p.grad is not None]
    dense = (g.coalesce().values() if g.is_sparse else g for g in gradients)
    # The norm of a complex tensor takes a tenth of a step, and that of its real parts no time.
    real = [torch.view_as_real(g.resolve_conj()) if g.is_complex() else g for g in dense]
    norm = nn.utils.get_total_norm(real, foreach=together)
    nn.utils.clip_grads_with_norm_(parameters, max_norm, norm, together)


def _needs_closure(optimiser: Optimizer) -> bool:
    """Return whether the optimiser evaluates the loss itself, as L-BFGS does."""
    closure = inspect.signature(type(optimiser).step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def take_step(
    optimiser: Optimizer, schedule: Schedule, loss: Loss, batch: Batch, micro_size: int
) -> Tensor:
    """Update the weights once, on the batch's mean loss, and return that loss.

    The gradient is accumulated over micro-batches of at most `micro_size` samples. The loss stays
    on its device, since reading it would make a GPU wait.
    """
    losses: list[Tensor] = []

    def backpropagate() -> Tensor:
        optimiser.zero_grad()
        shares = []
        for part in micro_batches(batch, micro_size):
            share = loss(part).sum() / len(batch.indices)
            share.backward()
            shares.append(share.detach())
        losses.append(sum(shares[1:], shares[0]))
        return losses[-1]

    needs_closure = _needs_closure(optimiser)
    # An optimiser that searches along a line needs the true gradient, so that is not clipped.
    if not needs_closure:
        backpropagate()
        if schedule.max_gradient_norm:
            _clip_gradients(parameters_of(optimiser), schedule.max_gradient_norm)
    try:
        optimiser.step(*([backpropagate] if needs_closure else []))  # type: ignore[arg-type]
    except torch.OutOfMemoryError as error:
        # Some weights may have moved already, so this step must not be taken again.
        raise UsageError(f"the device has too little memory for the optimiser: {error}") from None
    return losses[0]


def scheduler_length(planned_steps: int, max_seconds: float | None) -> int:
    """Return the number of steps that a scheduler should span, under an optional time limit."""
    if not max_seconds:
        return planned_steps
    return int(min(planned_steps, SCHEDULER_STEPS_PER_SECOND * max(max_seconds, 1)))


def advance_scheduler(scheduler: LRScheduler | None, steps: int) -> None:
    """Step a scheduler a number of times, unless it follows the validation error instead."""
    if scheduler is not None and not isinstance(scheduler, ReduceLROnPlateau):
        for _ in range(steps):
            scheduler.step()


def tell_scheduler(scheduler: LRScheduler | None, validation_error: float) -> None:
    """Pass a validation error to a scheduler, if the scheduler follows that error."""
    if isinstance(scheduler, ReduceLROnPlateau):
        scheduler.step(validation_error)
