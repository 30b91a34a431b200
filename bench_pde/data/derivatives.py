"""Letting PyTorch differentiate a field with respect to y, although a problem uses NumPy."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field

# Central differences with this step give about eight digits of a first or a second derivative.
STEP = 1e-4

# A function from parameters (batch, p) to fields (batch, n+1, n+1).
FieldsAt = Callable[[Field], Field]


def refuse_nested_forward_mode() -> None:
    """Raise UsageError if the caller runs within two nested forward-mode derivatives.

    In that case, PyTorch would take the derivative of a custom forward rule to be zero.
    """
    transforms = torch._C._functorch.get_interpreter_stack() or ()
    if sum(transform.key().name == "Jvp" for transform in transforms) > 1:
        raise UsageError(
            "PyTorch cannot nest two forward-mode derivatives here. Use reverse mode for one of "
            "the two, as torch.func.hessian does."
        )


class _Fields(torch.autograd.Function):
    """A NumPy function of y, whose derivatives are central differences of this same class.

    The derivatives can therefore be differentiated again.
    """

    @staticmethod
    def forward(y: Tensor, fields_at: FieldsAt) -> Tensor:
        values = fields_at(y.detach().cpu().numpy().reshape(-1, y.shape[-1]))
        return y.new_tensor(values).reshape(*y.shape[:-1], *values.shape[1:])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        y, ctx.fields_at = inputs
        ctx.save_for_backward(y)
        ctx.save_for_forward(y)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int, ...], y: Tensor, fields_at: FieldsAt
    ) -> tuple[Tensor, int]:
        return _Fields.apply(y.movedim(axes[0], 0), fields_at), 0

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        partials = [(gradient * slope).sum((-2, -1)) for slope in _slopes(ctx)]
        return torch.stack(partials, -1), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Any:
        return sum(tangent[..., k, None, None] * slope for k, slope in enumerate(_slopes(ctx)))


def _slopes(ctx: Any) -> Iterator[Tensor]:
    """Yield the field's derivative with respect to each parameter, so that no Jacobian is held."""
    (y,) = ctx.saved_tensors
    for k in range(y.shape[-1]):
        step = STEP * y.new_tensor(np.arange(y.shape[-1]) == k)
        above = _Fields.apply(y + step, ctx.fields_at)
        below = _Fields.apply(y - step, ctx.fields_at)
        yield (above - below) / (2 * STEP)


def differentiable_fields(fields_at: FieldsAt, y: Tensor) -> Tensor:
    """Return `fields_at` of y (..., p) as a float64 tensor (..., n+1, n+1) that has derivatives."""
    refuse_nested_forward_mode()
    return _Fields.apply(y.double(), fields_at)  # type: ignore[no-any-return]
