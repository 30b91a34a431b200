"""Compares two trainings of one model step by step, by their gradients and their updates.

Two trainings drift apart from the first rounding error on. The second training is therefore reset
to the weights of the first after each step, so that both compute every gradient at the same
weights.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.optim.optimizer import (
    Optimizer,
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from bench_pde.errors import UsageError

# Steps are recorded until they take this much memory.
RECORDED_BYTES = 2**29
# The gradients may differ by this share of their norm.
GRADIENT_TOLERANCE = 1e-2
# Adam and SOAP scale up the parts of a gradient that are mere rounding, and SOAP's eigenvectors are
# not unique. Steps are therefore compared only by their length, and by the first-order decrease of
# the loss.
STEP_TOLERANCE = 0.1
# With dropout, a device draws different random numbers, so only sizes can be compared, up to this
# factor.
RANDOM_FACTOR = 2.0


@dataclass(frozen=True)
class Step:
    """One step of an optimiser, with all of its parameters as one real vector on the CPU."""

    gradient: Tensor
    change: Tensor
    weights: list[Tensor]
    """The parameters after the step."""


def _parameters(optimiser: Optimizer) -> list[Tensor]:
    return [parameter for group in optimiser.param_groups for parameter in group["params"]]


def _vector(tensors: list[Tensor]) -> Tensor:
    """Concatenate tensors into one real vector on the CPU."""
    copies = (tensor.detach().cpu().resolve_conj() for tensor in tensors)
    return torch.cat([(torch.view_as_real(x) if x.is_complex() else x).flatten() for x in copies])


@contextmanager
def _observing(on_step: Callable[[Step, list[Tensor]], None]) -> Iterator[None]:
    """Call `on_step` after each step of any PyTorch optimiser, with the step and its parameters."""
    before: list[Tensor] = []

    def note_start(optimiser: Optimizer, *_: object) -> None:
        parameters = _parameters(optimiser)
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        before[:] = _vector(parameters), _vector(gradients)

    def note_end(optimiser: Optimizer, *_: object) -> None:
        parameters, (start, gradient) = _parameters(optimiser), before
        weights = [parameter.detach().cpu().clone() for parameter in parameters]
        on_step(Step(gradient, _vector(weights) - start, weights), parameters)

    with register_optimizer_step_pre_hook(note_start), register_optimizer_step_post_hook(note_end):
        yield


def recorded_steps(train: Callable[[], object]) -> list[Step]:
    """Run a training, and return its first steps."""
    steps: list[Step] = []
    recorded_bytes = 0

    def record(step: Step, _: list[Tensor]) -> None:
        nonlocal recorded_bytes
        if recorded_bytes < RECORDED_BYTES:
            steps.append(step)
            recorded_bytes += 3 * step.gradient.nbytes

    with _observing(record):
        train()
    return steps


@dataclass
class _Totals:
    """Sums over the steps of one training."""

    count: int = 0
    gradient_squares: float = 0.0
    change_squares: float = 0.0
    descent: float = 0.0
    """The decrease of the loss that the steps cause, to first order."""

    def add(self, step: Step) -> None:
        gradient, change = step.gradient.double(), step.change.double()
        self.count += 1
        self.gradient_squares += float(gradient @ gradient)
        self.change_squares += float(change @ change)
        self.descent -= float(gradient @ change)


@dataclass
class Comparison:
    """A comparison of a training on a device with the recorded steps of the same one on the CPU."""

    reference: list[Step]
    _on_device: _Totals = field(default_factory=_Totals)
    _gradient_gap_squares: float = 0.0

    def follow(self, train: Callable[[], object]) -> None:
        """Run the training on the device, resetting its weights to the CPU's after each step."""

        @torch.no_grad()
        def compare(step: Step, parameters: list[Tensor]) -> None:
            if self._on_device.count < len(self.reference):
                expected = self.reference[self._on_device.count]
                self._on_device.add(step)
                gap = (step.gradient - expected.gradient).double()
                self._gradient_gap_squares += float(gap @ gap)
                for parameter, weights in zip(parameters, expected.weights, strict=True):
                    parameter.copy_(weights)

        with _observing(compare):
            train()

    def require_agreement(self, *, has_own_randomness: bool) -> None:
        """Raise a UsageError that names the first way in which the device differs from the CPU."""
        device, cpu = self._on_device, _Totals()
        for step in self.reference:
            cpu.add(step)
        if device.count != cpu.count:
            raise UsageError(f"it takes {device.count} steps where the CPU takes {cpu.count}")
        if not cpu.change_squares > 0:
            raise UsageError("its optimiser's steps leave the weights as they are, even on the CPU")
        gap = math.sqrt(self._gradient_gap_squares / (cpu.gradient_squares or 1.0))
        if not (gap <= GRADIENT_TOLERANCE or has_own_randomness):
            raise UsageError(
                f"at the same weights, its gradients differ from the CPU's by {gap:.1e}"
            )
        factor = RANDOM_FACTOR if has_own_randomness else 1 + STEP_TOLERANCE
        sizes = {
            "the norm of its gradients": (device.gradient_squares**0.5, cpu.gradient_squares**0.5),
            "the length of its steps": (device.change_squares**0.5, cpu.change_squares**0.5),
            "the descent of its steps": (device.descent, cpu.descent),
        }
        for name, (on_device, on_cpu) in sizes.items():
            low, high = sorted((on_cpu / factor, on_cpu * factor))
            if not low <= on_device <= high:
                raise UsageError(f"{name} is {on_device:.2e}, and on the CPU it is {on_cpu:.2e}")
