"""The solver in PyTorch, as a function that each mode of differentiation can differentiate."""

from typing import Any

import torch
from torch import Tensor

from bench_pde.arguments import positive, whole
from bench_pde.data.derivatives import refuse_nested_forward_mode
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Boundary, Conditions, as_boundary, tightening
from bench_pde.fem.grid import as_fields
from bench_pde.fem.load import SourceTerm
from bench_pde.fem.operator import energy_by_kappa
from bench_pde.nn.batched_multigrid import apply_stiffness, iterate
from bench_pde.nn.discrete_equation import batched_load
from bench_pde.nn.losses import with_boundary
from bench_pde.system.devices import has_float64
from bench_pde.system.equation_use import applies_the_equation

# As a registered operator, the solver gets plain tensors even under `vmap` and other transforms.
torch.library.define(
    "bench_pde::solve", "(Tensor k, Tensor b, float?[] s, float t, int n) -> Tensor"
)


@torch.library.impl("bench_pde::solve", "default")
def _solve(kappa: Tensor, load: Tensor, sides: Any, tolerance: float, iterations: int) -> Tensor:
    """Solve for the loads, with u = 0 on the Dirichlet boundaries. Any batch axes are allowed."""
    fields, loads = (x.flatten(0, -3) for x in torch.broadcast_tensors(kappa, load))
    if not bool(((fields > 0) & fields.isfinite()).all()):
        raise UsageError("kappa must be positive and finite")
    if any((boundary := Boundary(*sides)).sides):
        tolerance *= tightening(float((fields.amax((1, 2)) / fields.amin((1, 2))).max()))
    u = iterate(fields, loads, boundary, tolerance, iterations)
    return u.reshape(torch.broadcast_shapes(kappa.shape, load.shape))


@torch.library.register_vmap("bench_pde::solve")  # type: ignore[untyped-decorator]
def _solve_mapped(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, int]:
    """Solve under `vmap`, by moving the mapped axis of kappa and of the load to the front."""
    pairs = zip(arguments[:2], axes, strict=False)
    fields = (x[None] if axis is None else x.movedim(axis, 0) for x, axis in pairs)
    return torch.ops.bench_pde.solve(*fields, *arguments[2:]), 0


class _Solve(torch.autograd.Function):
    """The solve with its derivatives, each of which is one more solve with the symmetric matrix."""

    generate_vmap_rule = True

    @staticmethod
    def forward(kappa: Tensor, load: Tensor, settings: Any) -> Any:
        return torch.ops.bench_pde.solve(kappa, load, *settings())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        kappa, _, ctx.settings = inputs
        ctx.save_for_backward(kappa, output)
        ctx.save_for_forward(kappa, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        kappa, u = ctx.saved_tensors
        adjoint = _Solve.apply(kappa, gradient, ctx.settings)
        return -energy_by_kappa(adjoint, u), adjoint, None

    @staticmethod
    def jvp(ctx: Any, kappa_change: Tensor, load_change: Tensor, _: None) -> Any:
        kappa, u = ctx.saved_tensors
        return _Solve.apply(kappa, load_change - apply_stiffness(kappa_change, u), ctx.settings)


@applies_the_equation
def solve_batch(
    kappa: Tensor,
    tolerance: float = 1e-10,
    *,
    iterations: int | None = None,
    source: SourceTerm | Tensor = 1.0,
    boundary: Conditions = None,
) -> Tensor:
    """Solve the equation for a batch of coefficients in PyTorch, on the device that holds them.

    The solver uses float64 if the device supports it. PyTorch can differentiate the result with
    respect to kappa and the source, and each derivative costs one more solve.

    Parameters
    ----------
    kappa
        The positive nodal values of the coefficients, of shape (batch, n+1, n+1).
    tolerance
        The bound on the relative residual, as in `bench_pde.solve`.
    iterations
        The number of iterations after which the solver stops, even if it has not reached the
        tolerance.
    source
        The source f, as a tensor or in any form that `bench_pde.solve` takes.
    boundary
        The boundary conditions, in the form that `bench_pde.solve` takes. By default, u = 0 on the
        whole boundary.
    """
    refuse_nested_forward_mode()
    kappa = kappa if isinstance(kappa, Tensor) else torch.tensor(as_fields(kappa, "kappa"))
    if kappa.ndim != 3 or kappa.shape[1] != kappa.shape[2]:
        raise UsageError(
            f"kappa must have shape (batch, n+1, n+1), on a square, not {tuple(kappa.shape)}"
        )
    tolerance = positive(tolerance, "tolerance") if tolerance or not iterations else 0
    count = whole(iterations, "iterations") if iterations else 0
    kappa = kappa.double() if has_float64(kappa.device) else kappa.float()
    sides = as_boundary(boundary).on(cells := kappa.shape[-1] - 1)
    if cells < max(sum(sides.fixed[:2]), sum(sides.fixed[2:])):  # No node is an unknown.
        return with_boundary(0 * kappa, sides)
    (middle, centred), load = sides.centred(), batched_load(source, kappa).expand_as(kappa)
    if any(centred.sides):
        load = load - apply_stiffness(kappa, kappa.new_tensor(centred.values(cells)[None]))
    # The iteration needs to know only which sides are fixed, and whether their values differ.
    side_kinds = [None if side is None else float(side != 0) for side in centred.sides]
    u: Tensor = _Solve.apply(kappa, load, lambda: (side_kinds, tolerance, count))
    return with_boundary(u + middle, sides)
