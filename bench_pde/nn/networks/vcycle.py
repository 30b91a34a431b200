"""A multigrid V-cycle made of convolutions and pointwise products (the paper's section 5).

Each node carries six channels, which are the integrals of kappa over the six triangles around it.
The operator is the sum, over those channels, of the integral times a fixed 3 x 3 convolution of u.
Those kernels combine only the differences between u and its four nearest neighbours. A 1 x 1
convolution therefore computes the weight of each difference once, and a sweep needs only shifts and
products. Restriction and prolongation are written as shifts too, because PyTorch is slow at
convolutions with one channel.

Fields are kept on the interior nodes only, so zero padding imposes a Dirichlet condition. Beyond a
no-flux boundary, the grid continues for one coarsest cell, whose triangles conduct nothing.
"""

from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from bench_pde.arguments import require_counts
from bench_pde.errors import UsageError
from bench_pde.fem.equation import DEFAULT, Equation
from bench_pde.fem.grid import Field
from bench_pde.nn.losses import with_boundary

# These are the neighbours in order around a node. The corners of triangle k are the node and its
# neighbours k and k+1.
_NEIGHBOURS = np.array([(1, 0), (1, 1), (0, 1), (-1, 0), (-1, -1), (0, -1)])
_TRIANGLES = np.stack([0 * _NEIGHBOURS, _NEIGHBOURS, np.roll(_NEIGHBOURS, -1, axis=0)], axis=1)
_NEAREST = ((1, 0), (0, 1), (-1, 0), (0, -1))


def _kernels() -> dict[str, Field]:
    """Return the network's fixed convolution kernels, for a mesh width of 1.

    "corners" sums kappa over the corners of each triangle. "gathering" turns the six integrals into
    the weights of the four differences. "coarsening" sums the integrals onto the coarser grid.
    """
    corners, stiffness = np.zeros((2, 6, 1, 3, 3))
    coarsening = np.zeros((6, 6, 3, 3))
    for k, triangle in enumerate(_TRIANGLES):
        gradients = np.linalg.inv(np.column_stack([np.ones(3), triangle]))[1:]
        where = (k, 0, *(triangle + 1).T)
        corners[where] = 1
        stiffness[where] = gradients[:, 0] @ gradients
        # A coarse triangle consists of a similar child at each corner, and an inverted child in the
        # middle.
        _, a, b = triangle
        for corner in triangle:
            coarsening[(k, k, *(corner + 1))] = 1
        middle = {tuple(a), tuple(b), tuple(a + b)}
        for j in range(6):
            if {tuple(point) for point in _TRIANGLES[j] + a} == middle:
                coarsening[(k, j, *(a + 1))] = 1
    return {
        "corners": corners,
        "gathering": np.array([-stiffness[:, :, 1 + i, 1 + j, None] for i, j in _NEAREST]),
        "coarsening": coarsening,
    }


def _residual(weights: Tensor, load: Tensor, u: Tensor, whole: Tensor | None = None) -> Tensor:
    """Return load - A u, where A has the given weights for the four nearest neighbours.

    If u is not zero on the boundary, `whole` must be u together with its boundary values.
    """
    padded, (rows, columns) = pad(u, (1, 1, 1, 1)) if whole is None else whole, u.shape[-2:]
    for weight, (i, j) in zip(weights.split(1, 1), _NEAREST, strict=True):
        neighbour = padded[..., 1 + i : 1 + i + rows, 1 + j : 1 + j + columns]
        load = torch.addcmul(load, weight, neighbour - u)
    return load


def _restrict(fine: Tensor) -> Tensor:
    """Restrict to the coarser grid, with weight 1 for a node and 1/2 for its six neighbours."""
    taps = (slice(None, -2, 2), slice(1, None, 2), slice(2, None, 2))
    first, *others = (fine[..., taps[1 + i], taps[1 + j]] for i, j in _NEIGHBOURS)
    return torch.add(fine[..., 1::2, 1::2], sum(others, first), alpha=0.5)


def _prolong(coarse: Tensor) -> Tensor:
    """Interpolate P1 functions onto the next finer grid, which is the transpose of `_restrict`."""
    half = pad(coarse / 2, (1, 1, 1, 1))
    fine = coarse.new_empty(*coarse.shape[:-2], *(2 * size + 1 for size in coarse.shape[-2:]))
    fine[..., 1::2, 1::2] = coarse
    fine[..., ::2, 1::2] = half[..., :-1, 1:-1] + half[..., 1:, 1:-1]
    fine[..., 1::2, ::2] = half[..., 1:-1, :-1] + half[..., 1:-1, 1:]
    fine[..., ::2, ::2] = half[..., :-1, :-1] + half[..., 1:, 1:]
    return fine


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Divide the sum of each field of `top` by the sum of the same field of `bottom`.

    The result is 0 where the divisor is not positive, which happens once a sample is solved.
    """
    top, bottom = (x.sum((-2, -1), keepdim=True) for x in (top, bottom))
    return top / torch.where(bottom > 0, bottom, torch.inf)


class VCycleNet(nn.Module):
    """A multigrid solver written as a network, which runs V-cycles from a zero initial guess.

    The network maps kappa of shape (batch, 1, n+1, n+1) to u of the same shape. Only the damping of
    each smoothing step is trainable.

    Parameters
    ----------
    levels
        The number of nested grid levels, as `bench_pde.level_cells` counts them.
    cycles
        The number of V-cycles.
    sweeps
        The number of smoothing steps before and after each coarse-grid correction.
    coarsest_sweeps
        The number of smoothing steps on the coarsest level.
    smoother
        The smoothing method. "richardson" is the paper's, and starts from a damping of 0.8 / (4 max
        kappa). "jacobi" starts from 0.8 divided by the matrix's diagonal.
    dtype
        The floating-point type in which the network computes.
    equation
        The `Equation` that the network solves.
    conjugate
        Whether to use each V-cycle as a preconditioner for conjugate gradients. The error's energy
        norm then never grows, whatever the damping factors are.
        This also removes the few error components that a plain
        V-cycle misses when kappa has a high contrast.
    """

    corners: Tensor
    gathering: Tensor
    coarsening: Tensor

    def __init__(
        self,
        levels: int,
        *,
        cycles: int = 8,
        sweeps: int = 2,
        coarsest_sweeps: int = 16,
        smoother: Literal["richardson", "jacobi"] = "richardson",
        dtype: torch.dtype = torch.float32,
        equation: Equation = DEFAULT,
        conjugate: bool = False,
    ) -> None:
        super().__init__()
        require_counts(levels=levels, cycles=cycles)
        self.smoother, self.equation, self.conjugate = smoother, equation, conjugate
        for name, kernel in _kernels().items():
            self.register_buffer(name, torch.tensor(kernel, dtype=dtype), persistent=False)
        steps = [coarsest_sweeps, *[2 * sweeps] * (levels - 1)]
        self.damping = nn.ParameterList(
            torch.full((cycles, count), 0.8, dtype=dtype) for count in steps
        )

    def _operator(self, integrals: Tensor, kappa: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights of the four differences, and the smoother's step before damping."""
        weights = conv2d(integrals, self.gathering)
        if self.smoother == "jacobi":
            diagonal = weights.sum(1, keepdim=True)
            return weights, (diagonal + (diagonal == 0)).reciprocal()
        return weights, 0.25 / kappa.amax((-2, -1), keepdim=True)

    def _cycle(
        self, operators: list[tuple[Tensor, Tensor]], cycle: int, load: Tensor, u: Tensor | None
    ) -> Tensor:
        """Run the V-cycle with the number `cycle` on the finest (last) level of `operators`.

        A `u` of None stands for a zero initial guess, which saves one product.
        """
        weights, step = operators[-1]
        damping = self.damping[len(operators) - 1][cycle]
        for sweep, omega in enumerate(damping):
            if u is None:
                u = omega * step * load
                continue
            if len(operators) > 1 and sweep == len(damping) // 2:
                coarse_load = _restrict(_residual(weights, load, u))
                correction = self._cycle(operators[:-1], cycle, coarse_load, None)
                u = u + _prolong(correction)
            u = torch.addcmul(u, omega * step, _residual(weights, load, u))
        assert u is not None
        return u

    def _conjugate_gradients(self, operators: list[tuple[Tensor, Tensor]], load: Tensor) -> Tensor:
        """Solve A u = load by conjugate gradients, with one V-cycle to precondition each step."""
        weights, zero = operators[-1][0], load.new_zeros(())
        # `applied` is the matrix A applied to the search direction.
        u = direction = applied = zero
        for cycle in range(len(self.damping[0])):
            preconditioned = self._cycle(operators, cycle, load, None)
            # A direction may have any size, and a size near 1 keeps float32 in range.
            preconditioned = preconditioned / preconditioned.detach().abs().amax(
                (-2, -1), keepdim=True
            ).clamp(min=1e-30)
            direction = (
                preconditioned - _ratio(preconditioned * applied, direction * applied) * direction
                if cycle
                else preconditioned
            )
            applied = -_residual(weights, zero, direction)
            step = _ratio(direction * load, direction * applied)
            u, load = torch.addcmul(u, step, direction), torch.addcmul(load, -step, applied)
        return u

    def forward(self, kappa: Tensor) -> Tensor:
        if kappa.ndim > 4:
            raise UsageError(f"VCycleNet works only on squares, not on shape {tuple(kappa.shape)}")
        kappa, cells = kappa.to(self.corners.dtype), kappa.shape[-1] - 1
        sides = self.equation.sides.on(cells)
        # Each no-flux boundary is extended by one cell of the coarsest level.
        coarsest_cell = 2 ** (len(self.damping) - 1)
        left, right, bottom, top = (0 if is_fixed else coarsest_cell for is_fixed in sides.fixed)
        extended = partial(pad, pad=(bottom, top, left, right))
        # An integral is h^2/6 times the sum over the corners, and the gradients bring a factor
        # h^-2. Each level divides its integrals by its own h^2, so that all levels share the same
        # kernels.
        levels = [conv2d(extended(kappa) if 0 in sides.fixed else kappa, self.corners) / 6]
        if 0 in sides.fixed:
            # A triangle conducts only if all three of its corners lie in the square.
            is_inside = conv2d(extended(torch.ones_like(kappa[:1])), self.corners) > 2.5
            levels[0] = levels[0] * is_inside
        while len(levels) < len(self.damping):
            levels.insert(0, conv2d(levels[0], self.coarsening, stride=2) / 4)
        operators = [self._operator(integrals, kappa) for integrals in levels]
        middle, centred = sides.centred()
        load = extended(kappa.new_tensor(self.equation.load(cells)))[1:-1, 1:-1]
        if any(centred.sides):
            known = extended(kappa.new_tensor(centred.values(cells)))
            load = _residual(operators[-1][0], load, known[1:-1, 1:-1], known)
        if self.conjugate:
            u = self._conjugate_gradients(operators, load)
        else:
            u = self._cycle(operators, 0, load, None)
            for cycle in range(1, len(self.damping[0])):
                u = self._cycle(operators, cycle, load, u)
        u = pad(u, (1, 1, 1, 1))[..., left:, bottom:][..., : cells + 1, : cells + 1]
        return with_boundary(u + middle if middle else u, sides)
