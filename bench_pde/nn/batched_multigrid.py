"""The Darcy solver in PyTorch, for many fields at once on any device.

It uses the method of `bench_pde.solve`: conjugate gradients, preconditioned by a multigrid cycle
whose interpolation follows the operator.

A *rimmed* field has the shape (batch, N+3, N+3). Its outer rim of zeros lets every node read its
eight neighbours. N is the number of cells, rounded up so that it can be halved often enough, and
the nodes beyond the domain stay zero. A *lattice* is the quarter of the nodes whose row and column
have given parities. No two nodes of a lattice are neighbours, so all can be updated at once.
"""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from bench_pde.errors import ConvergenceError
from bench_pde.fem.boundary import Boundary
from bench_pde.nn.losses import zero_boundary

Offset = tuple[int, int]

# A level with at most this many cells is solved with a dense inverse.
DIRECT_CELLS = 10
# The solver gives up after this many iterations.
PATIENCE = 1000
# Up to this contrast of kappa, the multigrid cycle computes in float32.
FLOAT32_CONTRAST = 1e4
# The lattices are smoothed in this order. The last one holds the centres of the coarse cells.
LATTICES = ((0, 1), (1, 0), (0, 0), (1, 1))
OFFSETS = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]


def _nodes(u: Tensor, offset: Offset = (0, 0), lattice: Offset | None = None) -> Tensor:
    """Return a view of a rimmed field at `offset` from each node, or from a lattice's nodes."""
    (i, j), end = offset, u.shape[-1] - 1
    view = u[:, 1 + i : end + i, 1 + j : end + j]
    return view[:, lattice[0] :: 2, lattice[1] :: 2] if lattice else view


def _rimmed(values: Tensor) -> Tensor:
    """Return the fields with a rim of zeros around them."""
    return pad(values, (1, 1, 1, 1))


@dataclass
class _Level:
    """The operator on one level, which is its diagonal less the weights of the neighbours.

    Both are zero at the nodes that are not unknowns. The methods take and return rimmed fields.
    """

    diagonal: Tensor
    weights: dict[Offset, Tensor]

    def __post_init__(self) -> None:
        inverse = torch.where(self.diagonal > 0, 1 / self.diagonal, 0)
        parts = {(p, q): (slice(None), slice(p, None, 2), slice(q, None, 2)) for p, q in LATTICES}
        self.inverse = {lattice: inverse[part].contiguous() for lattice, part in parts.items()}
        self.stencil = {
            lattice: {offset: w[part].contiguous() for offset, w in self.weights.items()}
            for lattice, part in parts.items()
        }
        # An interpolated node takes these shares of its neighbours' values.
        self.shares: dict[Offset, dict[Offset, Tensor]] = {}
        for axis, lattice in enumerate(((1, 0), (0, 1))):
            sums = [
                sum(w for at, w in self.stencil[lattice].items() if at[axis] == k)
                for k in (-1, 0, 1)
            ]
            before, beside, after = (torch.as_tensor(line_sum).abs() for line_sum in sums)
            total = torch.maximum(self.diagonal[parts[lattice]] - beside, before + after).clamp(
                1e-30
            )
            self.shares[lattice] = {
                (-lattice[0], -lattice[1]): before / total,
                lattice: after / total,
            }
        centre = self.stencil[1, 1].items()
        self.shares[1, 1] = {offset: w * self.inverse[1, 1] for offset, w in centre}

    def to(self, dtype: torch.dtype) -> "_Level":
        return _Level(self.diagonal.to(dtype), {at: w.to(dtype) for at, w in self.weights.items()})

    def apply(self, u: Tensor) -> Tensor:
        """Return the product of the operator with u."""
        result = self.diagonal * _nodes(u)
        for offset, weight in self.weights.items():
            result.addcmul_(weight, _nodes(u, offset), value=-1)
        return _rimmed(result)

    def relax(self, u: Tensor, load: Tensor, lattice: Offset) -> None:
        """Overwrite u on one lattice so that the equation holds there, as Gauss-Seidel does."""
        total = _nodes(load, lattice=lattice).clone()
        for offset, weight in self.stencil[lattice].items():
            total.addcmul_(weight, _nodes(u, offset, lattice))
        _nodes(u, lattice=lattice).copy_(total.mul_(self.inverse[lattice]))

    def interpolate(self, coarse: Tensor) -> Tensor:
        """Interpolate fields from the next coarser level onto this level."""
        fine = _rimmed(torch.zeros_like(self.diagonal))
        _nodes(fine, lattice=(0, 0)).copy_(_nodes(coarse))
        for lattice, shares in self.shares.items():
            for offset, share in shares.items():
                _nodes(fine, lattice=lattice).addcmul_(share, _nodes(fine, offset, lattice))
        return fine

    def restrict(self, fine: Tensor) -> Tensor:
        """Apply the transpose of `interpolate`, and return the result. This overwrites `fine`."""
        for lattice, shares in reversed(self.shares.items()):
            for offset, share in shares.items():
                _nodes(fine, offset, lattice).addcmul_(share, _nodes(fine, lattice=lattice))
        return _rimmed(_nodes(fine, lattice=(0, 0)))

    def coarsened(self) -> "_Level":
        """Return the Galerkin operator of the next coarser level.

        Its entries are read off its products with nine combs, which are 1 at every third node.
        """
        is_unknown = self.diagonal[:, ::2, ::2] > 0
        index = torch.arange(is_unknown.shape[-1], device=is_unknown.device)
        products = []
        for p, q in itertools.product(range(3), repeat=2):
            comb = is_unknown & (index[:, None] % 3 == p) & (index % 3 == q)
            product = self.restrict(self.apply(self.interpolate(_rimmed(comb.to(self.diagonal)))))
            products.append(_nodes(product) * is_unknown)
        stacked = torch.stack(products)

        def entries(i: int, j: int) -> Tensor:
            comb = 3 * ((index[:, None] + i) % 3) + (index + j) % 3
            return stacked.gather(0, comb.expand(1, *is_unknown.shape))[0]

        return _Level(entries(0, 0), {offset: -entries(*offset) for offset in OFFSETS})

    def dense_inverse(self) -> Tensor:
        """Return the inverse matrix for each sample, which is zero outside the unknowns."""
        count, side = len(self.diagonal), self.diagonal.shape[-1]
        units = _rimmed(torch.eye(side * side).to(self.diagonal).view(-1, side, side))
        matrix = torch.diag_embed(torch.where(self.diagonal > 0, self.diagonal, 1).flatten(1))
        for offset, weight in self.weights.items():
            matrix -= weight.reshape(count, 1, -1) * _nodes(units, offset).flatten(1)
        is_unknown = (self.diagonal > 0).flatten(1)
        return torch.linalg.inv(matrix) * is_unknown[:, None] * is_unknown[..., None]  # type: ignore[no-any-return]


def _edges(kappa: Tensor) -> dict[Offset, Tensor]:
    """Return the stiffness weights of each node's four edges, with 0 for an edge that is absent."""
    shared = kappa[:, :-1, :-1] + kappa[:, 1:, 1:]
    lower, upper = (shared + kappa[:, 1:, :-1]) / 6, (shared + kappa[:, :-1, 1:]) / 6
    down = pad(lower, (0, 1)) + pad(upper, (1, 0))
    right = pad(upper, (0, 0, 0, 1)) + pad(lower, (0, 0, 1, 0))
    return {
        (-1, 0): pad(down, (0, 0, 1, 0)),
        (1, 0): pad(down, (0, 0, 0, 1)),
        (0, -1): pad(right, (1, 0)),
        (0, 1): pad(right, (0, 1)),
    }


def _apply_edges(edges: dict[Offset, Tensor], u: Tensor) -> Tensor:
    """Return the stiffness matrix times a rimmed u. Using differences keeps a smooth u's digits."""
    first, *others = (w * (_nodes(u) - _nodes(u, at)) for at, w in edges.items())
    return sum(others, first)


def apply_stiffness(kappa: Tensor, u: Tensor) -> Tensor:
    """Return the product of kappa's stiffness matrix with u, at all nodes."""
    return _apply_edges(_edges(kappa), _rimmed(u))


def stiffness_diagonal(kappa: Tensor) -> Tensor:
    """Return the diagonal of kappa's stiffness matrix, at all nodes."""
    return torch.stack(list(_edges(kappa).values())).sum(0)


def _finest(kappa: Tensor, side: int, boundary: Boundary) -> tuple[_Level, dict[Offset, Tensor]]:
    """Return the finest level, padded to `side` nodes, and the edge weights at its unknowns."""
    margins = (0, side - kappa.shape[-1]) * 2
    edges = {at: pad(zero_boundary(w, boundary), margins) for at, w in _edges(kappa).items()}
    diagonal = torch.stack(list(edges.values())).sum(0)
    is_unknown = _rimmed(diagonal > 0)
    return _Level(diagonal, {at: w * _nodes(is_unknown, at) for at, w in edges.items()}), edges


def _cycle(levels: list[_Level], inverse: Tensor, load: Tensor) -> Tensor:
    """Return an approximate solution from one V-cycle. `inverse` solves below the last level."""
    if not levels:
        values = _nodes(load)
        return _rimmed((inverse @ values.flatten(1)[..., None]).view(values.shape))
    level, u = levels[0], torch.zeros_like(load)
    for lattice in LATTICES:
        level.relax(u, load, lattice)
    u += level.interpolate(_cycle(levels[1:], inverse, level.restrict(load - level.apply(u))))
    for lattice in reversed(LATTICES):
        level.relax(u, load, lattice)
    return u


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


def iterate(
    kappa: Tensor, load: Tensor, boundary: Boundary, tolerance: float, iterations: int | None
) -> Tensor:
    """Return the u that solves A(kappa) u = load at the unknowns, and is 0 at all other nodes.

    The iteration stops at the relative residual `tolerance`, or after `iterations` if that is set.
    """
    cells, halvings = kappa.shape[-1] - 1, 0
    while cells > DIRECT_CELLS << halvings:
        halvings += 1
    low, high = kappa.amin((1, 2), keepdim=True), kappa.amax((1, 2), keepdim=True)
    # Kappa and the load are scaled to about 1, so that float32 has room for them.
    unit, side = low.sqrt() * high.sqrt(), (math.ceil(cells / 2**halvings) << halvings) + 1
    level, edges = _finest(kappa / unit, side, boundary)
    load = pad(load, (0, side - cells - 1) * 2) * (level.diagonal > 0)
    strength = load.abs().amax((1, 2), keepdim=True)
    residual = _rimmed(torch.where(strength > 0, load / strength, 0))
    narrow = torch.float32 if bool((high <= FLOAT32_CONTRAST * low).all()) else kappa.dtype
    levels = []
    for _ in range(halvings):
        levels.append(level.to(narrow))
        level = level.coarsened()
    inverse = level.dense_inverse().to(narrow)

    u, direction, change = (torch.zeros_like(residual) for _ in range(3))
    energy, first_norm = torch.ones_like(unit), _dot(residual, residual).sqrt()
    norm = first_norm
    for _ in range(iterations or PATIENCE):
        correction = _cycle(levels, inverse, (residual / norm.clamp(1e-30)).to(narrow)).to(u)
        direction = correction - _dot(correction, change) / energy * direction
        change = _rimmed(_apply_edges(edges, direction))
        energy = _dot(direction, change).clamp(1e-30)
        # A field that is solved stays as it is, whatever else is in its batch.
        is_unsolved = norm > min(tolerance, 0.5) * first_norm
        step = torch.where(is_unsolved, _dot(residual, direction) / energy, 0)
        u.addcmul_(step, direction)
        residual.addcmul_(step, change, value=-1)
        norm = _dot(residual, residual).sqrt()
        if not (worst := float((norm / first_norm.clamp(1e-30)).max())) > tolerance:
            break
    if not (worst <= tolerance or iterations):
        raise ConvergenceError(f"the solve reached {worst:.1e}, not the tolerance {tolerance:.1e}")
    return _nodes(u)[:, : cells + 1, : cells + 1] * (strength / unit)
