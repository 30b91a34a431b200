"""SOAP (Vyas et al., arXiv 2409.11321): Adam in the eigenbasis of each layer's gradients.

All layers of one shape are stacked, and share each matrix product. For a small network, a step of
the optimiser would otherwise cost more than the forward and backward passes.

A weight counts as a matrix with a row for each output. A cubic kernel would give that matrix too
many columns for one basis, so its taps and its input channels are two axes.

The state of a stack holds Adam's running "mean" and "square". For each axis of the weights, counted
from 1, it also holds the running "gram" matrix of the gradients and its eigen-"basis".
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from bench_pde.system.devices import has_float64

# A side of a weight matrix that is longer than this stays in its own basis.
MAX_SIDE = 600
# The bases are updated at intervals of this many steps, and before that at each power of two.
REFRESH_STEPS = 40
EPSILON = 1e-12


def _real(tensor: Tensor) -> Tensor:
    """Return a real view of a weight, with the input channels last, as in channels-last memory."""
    if tensor.is_complex():
        return torch.view_as_real(tensor)
    return tensor.movedim(1, -1) if tensor.ndim > 2 else tensor


def _sides(weight: Tensor) -> tuple[int, ...]:
    """Return the shape in which the optimiser views `_real` of a weight."""
    kernel = weight.shape[2:]
    if len(kernel) == 3 and len(set(kernel)) == 1 and min(weight.shape[1:]) > 1:
        return len(weight), kernel.numel(), -1
    return len(weight) if weight.ndim > 1 else 1, -1


def _unfolded(stack: Tensor, axis: int) -> Tensor:
    """Return a stack of weights as matrices, with a row for each index along this axis."""
    return stack.movedim(axis, 1).flatten(2)


def _along(values: Tensor, axis: int, like: Tensor) -> Tensor:
    """Reshape one vector for each weight, so that it runs along this axis of the stack `like`."""
    return values.reshape(len(values), *(-1 if a == axis else 1 for a in range(1, like.ndim)))


def _rotated(stack: Tensor, state: dict[str, Tensor], back: bool = False) -> Tensor:
    """Rotate a stack of weights into the state's bases, or with `back` out of those bases."""
    for axis in range(1, stack.ndim):
        if (basis := state.get(f"basis{axis}")) is None:
            continue
        if axis == stack.ndim - 1:
            stack = (stack.flatten(1, -2) @ (basis.mT if back else basis)).view(stack.shape)
        else:
            rows = (basis if back else basis.mT) @ _unfolded(stack, axis)
            stack = rows.view(stack.movedim(axis, 1).shape).movedim(1, axis)
    return stack


def _initial_state(gradients: Tensor) -> dict[str, Tensor]:
    """Return the state before the first step, for a stack of gradients of this shape."""
    state = {name: torch.zeros_like(gradients) for name in ("mean", "square")}
    state["step"] = torch.zeros(())
    is_vector = max(gradients.shape[1:]) == gradients[0].numel()
    for axis, side in enumerate(gradients.shape[1:], 1):
        if not is_vector and 1 < side <= MAX_SIDE:
            state[f"gram{axis}"] = gradients.new_zeros(len(gradients), side, side)
            state[f"basis{axis}"] = state[f"gram{axis}"] + torch.eye(side).to(gradients)
    return state


def _refresh(state: dict[str, Tensor], axis: int) -> None:
    """Update the basis of one axis by a step of orthogonal iteration, strongest direction first."""
    basis = state[f"basis{axis}"]
    product = state[f"gram{axis}"] @ basis
    order = (product * basis).sum(1).argsort(descending=True, stable=True)
    square = state["square"]
    state["square"] = square.take_along_dim(_along(order, axis, square), axis)
    # The shift keeps the basis of a layer that has had no gradient yet.
    product = (product + 1e-30 * basis).take_along_dim(order[:, None], 2)
    state[f"basis{axis}"] = torch.linalg.qr(product).Q.contiguous()


def _restart(state: dict[str, Tensor], gradients: Tensor, beta2: float) -> None:
    """Replace the bases by exact eigenvectors, and the second moments by ones that suit them.

    The first bases change too much for moments to carry over. The moments of strong directions
    would hold back weak directions for hundreds of steps.
    """
    square, strengths = state["square"], []
    for axis in range(1, square.ndim):
        if f"gram{axis}" in state:
            gram = state[f"gram{axis}"]
            values, vectors = torch.linalg.eigh(
                (gram if has_float64(gram.device) else gram.cpu()).double()
            )
            state[f"basis{axis}"] = vectors.flip(2).to(gradients.dtype).to(gradients).contiguous()
            strengths.append(
                (1 - beta2) * values.flip(1).clamp(0).to(gradients.dtype).to(gradients)
            )
        else:
            strengths.append(square.sum([a for a in range(1, square.ndim) if a != axis]))
    expected = _along(strengths.pop(), square.ndim - 1, square)
    for axis, rows in enumerate(strengths, 1):
        expected = _along(rows / rows.sum(1, keepdim=True).clamp(1e-30), axis, square) * expected
    current = (1 - beta2) * _rotated(gradients, state).square()
    state["square"] = torch.maximum(expected, current)


def _direction(
    gradients: Tensor, state: dict[str, Tensor], betas: tuple[float, float], is_bounded: bool
) -> Tensor:
    """Update the state with a stack of gradients, and return the step for a learning rate of 1."""
    step, (beta1, beta2) = int(state["step"].add_(1)), betas
    mean = _rotated(state["mean"].lerp_(gradients, 1 - beta1), state)
    square = state["square"].lerp_(_rotated(gradients, state).square(), 1 - beta2)
    unbiasing = (1 - beta2**step) ** 0.5 / (1 - beta1**step)
    if is_bounded:
        # An update of the bases can turn the mean into a direction whose square is almost 0. The
        # step would then be huge. A true mean square is never below the square of the mean.
        torch.maximum(square, (unbiasing * mean).square_(), out=square)
    direction = _rotated(mean / square.sqrt().add_(EPSILON), state, back=True)
    axes = [axis for axis in range(1, gradients.ndim) if f"gram{axis}" in state]
    for axis in axes:
        side = _unfolded(gradients, axis)
        state[f"gram{axis}"].baddbmm_(side, side.mT, beta=beta2)
        if step % REFRESH_STEPS == 0:
            _refresh(state, axis)
    if axes and step < REFRESH_STEPS and step.bit_count() == 1:
        _restart(state, gradients, beta2)
    return direction.mul_(unbiasing)


class Soap(torch.optim.Optimizer):
    """The SOAP optimiser. It treats a weight as a matrix with a row per output, a bias as Adam.

    With `is_bounded`, no step is longer than the learning rate along any vector of the bases.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        betas: tuple[float, float] = (0.9, 0.99),
        *,
        is_bounded: bool = False,
    ) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas})
        self._is_bounded = is_bounded

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            alike = defaultdict(list)
            for parameter in group["params"]:
                alike[parameter.shape, parameter.dtype].append(parameter)
            for stack in alike.values():
                self._update(stack, group)
        return loss

    def _update(self, stack: list[Tensor], group: dict[str, Any]) -> None:
        """Take one step for parameters of one shape. The first of them holds the state of all."""
        shaped = torch.stack(
            [_real(torch.zeros_like(p) if p.grad is None else p.grad) for p in stack]
        )
        gradients = shaped.reshape(len(stack), *_sides(stack[0]))
        state = self.state[stack[0]]
        if not state:
            state.update(_initial_state(gradients))
            state["step"] += group.get("first_step", 0)
        directions = _direction(gradients, state, group["betas"], self._is_bounded)
        for parameter, direction in zip(stack, directions.reshape(shaped.shape), strict=True):
            _real(parameter).sub_(direction, alpha=group["lr"])
