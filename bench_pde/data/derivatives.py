"""A field as a function of y that torch can differentiate, though a problem is written in numpy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bench_pde.data.cases import Case
from bench_pde.data.jumps import jumps
from bench_pde.errors import UsageError

# Central differences with this step give about eight digits of a first or a second derivative.
STEP = 1e-4


def refuse_nested_forward_mode() -> None:
    """There, torch takes the derivative of a function's own forward rule to be zero."""
    transforms = torch._C._functorch.get_interpreter_stack() or ()
    if sum(one.key().name == "Jvp" for one in transforms) > 1:
        raise UsageError(
            "PyTorch cannot nest two forward-mode derivatives here. Use reverse mode for one of "
            "the two, as torch.func.hessian does."
        )


class _Fields(torch.autograd.Function):
    """Its derivatives are differences of itself, so they can be differentiated in turn."""

    @staticmethod
    def forward(y: Tensor, case: Case, name: str, cells: int) -> Tensor:
        values = case.batch_of(name, y.detach().cpu().numpy().reshape(-1, case.p), cells)
        values = case.finite_obstacle(values) if name == "obstacle" else values
        return y.new_tensor(values).reshape(*y.shape[:-1], cells + 1, cells + 1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        y, *ctx.rest = inputs
        ctx.save_for_backward(y)
        ctx.save_for_forward(y)

    @staticmethod
    def vmap(info: Any, axes: tuple[int, ...], y: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _Fields.apply(y.movedim(axes[0], 0), *rest), 0

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        by_y = torch.stack([(gradient * one).sum((-2, -1)) for one in _slopes(ctx)], -1)
        return by_y, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Any:
        return sum(tangent[..., k, None, None] * one for k, one in enumerate(_slopes(ctx)))


def _slopes(ctx: Any) -> Iterator[Tensor]:
    """By one parameter after another, so that no Jacobian is ever held."""
    (y,) = ctx.saved_tensors
    for k in range(y.shape[-1]):
        step = STEP * y.new_tensor(np.arange(y.shape[-1]) == k)
        above, below = (_Fields.apply(y + one, *ctx.rest) for one in (step, -step))
        yield (above - below) / (2 * STEP)


def fields_of(case: Case, name: str, y: Tensor, cells: int) -> Tensor:
    """(..., p) -> (..., cells+1, cells+1), in float64."""
    refuse_nested_forward_mode()
    if y.shape[-1:] != (case.p,):
        raise UsageError(f"y must have length {case.p} for {case.name}, not {tuple(y.shape)}")
    if jumps(case, name, cells):
        raise UsageError(
            f"{name} of {case.name} jumps as y changes, so it has no derivative with respect to "
            f"y. Differentiate with respect to {name} instead."
        )
    return _Fields.apply(y.double(), case, name, cells)  # type: ignore[no-any-return]
