"""Letting PyTorch differentiate a field with respect to y, although a problem uses NumPy."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from bench_pde.data.jumps import finite_fields, jumps
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field

if TYPE_CHECKING:
    from bench_pde.data.cases import Case

# Central differences with this step give about eight digits of a first or a second derivative.
STEP = 1e-4

# A function from a batch of parameters to a batch of fields.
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
        ctx.field_axes = tuple(range(y.ndim - 1 - output.ndim, 0))
        ctx.save_for_backward(y)
        ctx.save_for_forward(y)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int, ...], y: Tensor, fields_at: FieldsAt
    ) -> tuple[Tensor, int]:
        return _Fields.apply(y.movedim(axes[0], 0), fields_at), 0

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        partials = [(gradient * slope).sum(ctx.field_axes) for slope in _slopes(ctx)]
        return torch.stack(partials, -1), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Any:
        spread = [None] * len(ctx.field_axes)
        return sum(tangent[..., k, *spread] * slope for k, slope in enumerate(_slopes(ctx)))


def _slopes(ctx: Any) -> Iterator[Tensor]:
    """Yield the field's derivative with respect to each parameter, so that no Jacobian is held."""
    (y,) = ctx.saved_tensors
    for k in range(y.shape[-1]):
        step = STEP * y.new_tensor(np.arange(y.shape[-1]) == k)
        above = _Fields.apply(y + step, ctx.fields_at)
        below = _Fields.apply(y - step, ctx.fields_at)
        yield (above - below) / (2 * STEP)


def differentiable_field(case: "Case", name: str, y: Tensor, cells: int) -> Tensor:
    """Return a case's field for y of shape (..., p), as a float64 tensor that has derivatives."""
    if y.shape[-1:] != (case.p,):
        raise UsageError(f"y must have length {case.p} for {case.name}, not {tuple(y.shape)}")
    if jumps(case, name, cells):
        raise UsageError(
            f"{name} of {case.name} jumps as y changes, so it has no derivative with respect "
            f"to y. Differentiate with respect to {name} instead."
        )
    refuse_nested_forward_mode()
    fields_at = partial(finite_fields, case, name, cells)
    return _Fields.apply(y.double(), fields_at)  # type: ignore[no-any-return]
