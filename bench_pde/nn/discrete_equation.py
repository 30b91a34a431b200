"""The residual and the energy of the discrete equation in PyTorch, for physics-informed losses.

The discrete equation is A u = b at the nodes that are unknowns. A is the stiffness matrix of kappa,
and b is the load vector of the source.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bench_pde.arguments import is_differentiated
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Conditions, as_boundary
from bench_pde.fem.load import SourceTerm, as_term, load_vector
from bench_pde.nn.batched_multigrid import apply_stiffness, stiffness_diagonal
from bench_pde.system.equation_use import applies_the_equation


def _as_batch(term: Any, name: str, like: Tensor) -> Tensor:
    """Turn a number, a field, a batch or a function of cells into a tensor of the form `like`."""
    cells = like.shape[-1] - 1
    term = term(cells) if callable(term) else term
    if not isinstance(term, Tensor):
        values = np.asarray(term) if np.ndim(term) == 3 else as_term(term, cells, name)
        term = torch.tensor(values, dtype=like.dtype)
    if term.shape not in ((), like.shape[1:], like.shape):
        raise UsageError(f"{name} has shape {(*term.shape,)}, but the batch has {(*like.shape,)}")
    batch: Tensor = term.to(like).expand_as(like)
    return batch


def batched_load(source: Any, like: Tensor) -> Tensor:
    """Return the load vectors of a source, which broadcast against the batch of fields `like`."""
    cells = like.shape[-1] - 1
    source = source(cells) if callable(source) else source
    if not is_differentiated(source) and np.ndim(source) < 3:
        plain = source.detach().cpu().numpy() if isinstance(source, Tensor) else source
        return like.new_tensor(load_vector(as_term(plain, cells), cells))
    f, load = _as_batch(source, "source", like), torch.zeros_like(like)
    # A triangle gives each corner h^2 / 24 times the sum of that corner and of all three.
    for corners in (((0, 0), (1, 0), (1, 1)), ((0, 0), (0, 1), (1, 1))):
        values = [f[:, i : i + cells, j : j + cells] for i, j in corners]
        for (i, j), own in zip(corners, values, strict=True):
            load = load + pad(own + sum(values), (j, 1 - j, i, 1 - i)) / (24 * cells**2)
    return load


def _checked_solutions(u: object) -> Tensor:
    if not isinstance(u, Tensor) or not u.is_floating_point():
        raise UsageError(f"u must be a PyTorch tensor of real numbers, not {u!r:.80}")
    if u.ndim != 3 or u.shape[1] != u.shape[2] or u.shape[1] < 2:
        raise UsageError(f"u must have shape (batch, n+1, n+1), on a square, not {tuple(u.shape)}")
    return u


def _dirichlet(u: Tensor, boundary: Conditions, boundary_values: Any) -> tuple[Tensor, Tensor]:
    """Return a mask of the nodes at which u is prescribed, and fields with the values there."""
    cells = u.shape[-1] - 1
    sides = as_boundary(boundary).on(cells)
    values = sides.values(cells) if boundary_values is None else boundary_values
    is_fixed = torch.from_numpy(sides.mask(cells)).to(u.device)
    return is_fixed, _as_batch(values, "boundary_values", u)


@applies_the_equation
def residual(
    u: Tensor,
    kappa: Tensor,
    *,
    source: SourceTerm | Tensor = 1.0,
    boundary: Conditions = None,
    obstacle: SourceTerm | Tensor | None = None,
    boundary_values: Tensor | None = None,
) -> Tensor:
    """Return the residual of the discrete equation at each node, with the shape and the type of u.

    The residual is b - A u, where A is the stiffness matrix and b is the load vector. At a node
    with a Dirichlet value g it is D (g - u), where D is the diagonal of A. With an obstacle psi, it
    is the larger of b - A u and D (psi - u). So the residual is zero everywhere only for the finite
    element solution. PyTorch can differentiate it with respect to every tensor.

    Parameters
    ----------
    u
        The nodal values of a batch of candidate solutions, of shape (batch, n+1, n+1).
    kappa
        The nodal values of the coefficients, with the shape of u or as one field for all samples.
    source
        The source f, as a batch with the shape of u, or in any form that `bench_pde.solve` takes.
    boundary
        The boundary conditions, in the form that `bench_pde.solve` takes. By default, u = 0 on the
        whole boundary.
    obstacle
        A lower bound on the solution, in the same forms as the source.
    boundary_values
        A batch of fields with the shape of u. Their values on the Dirichlet boundaries replace the
        values in `boundary`.
    """
    kappa = _as_batch(kappa, "kappa", _checked_solutions(u))
    is_fixed, fixed_values = _dirichlet(u, boundary, boundary_values)
    diagonal = stiffness_diagonal(kappa)
    imbalance = batched_load(source, u) - apply_stiffness(kappa, u)
    if obstacle is not None:
        depth = _as_batch(obstacle, "obstacle", u) - u
        # Where the obstacle is minus infinity, a product with it would make the gradient NaN.
        is_in_contact = diagonal * depth > imbalance
        imbalance = torch.where(is_in_contact, diagonal * depth.where(is_in_contact, 0), imbalance)
    return torch.where(is_fixed, diagonal * (fixed_values - u), imbalance)


@applies_the_equation
def ritz_energy(
    u: Tensor,
    kappa: Tensor,
    *,
    source: SourceTerm | Tensor = 1.0,
    boundary: Conditions = None,
    obstacle: SourceTerm | Tensor | None = None,
    boundary_values: Tensor | None = None,
) -> Tensor:
    """Return the energy of each candidate solution, which only the true solution minimises.

    The energy is the integral of `kappa (grad u)^2 / 2 - f u`. The result has the shape (batch,).
    Without an obstacle, it exceeds its minimum by half the squared error in the energy norm. So it
    trains a network about as well as the H1 error does, and needs no true solution.

    A node that violates a Dirichlet value or the obstacle is first set to that value. If that
    changes node i by d, the energy gets the penalty A[i, i] d^2 / 2.

    Parameters
    ----------
    u
        The nodal values of a batch of candidate solutions, of shape (batch, n+1, n+1).
    kappa
        The nodal values of the coefficients, with the shape of u or as one field for all samples.
    source
        The source f, as a batch with the shape of u, or in any form that `bench_pde.solve` takes.
    boundary
        The boundary conditions, in the form that `bench_pde.solve` takes. By default, u = 0 on the
        whole boundary.
    obstacle
        A lower bound on the solution, in the same forms as the source.
    boundary_values
        A batch of fields with the shape of u. Their values on the Dirichlet boundaries replace the
        values in `boundary`.
    """
    kappa = _as_batch(kappa, "kappa", _checked_solutions(u))
    is_fixed, fixed_values = _dirichlet(u, boundary, boundary_values)
    lifted = u if obstacle is None else torch.maximum(u, _as_batch(obstacle, "obstacle", u))
    admissible = torch.where(is_fixed, fixed_values, lifted)
    # A ignores a constant, and without that constant a u far from zero keeps its digits.
    varying = admissible - admissible.detach().mean((1, 2), keepdim=True)
    stored = varying * apply_stiffness(kappa, varying) / 2
    penalty = stiffness_diagonal(kappa) * (u - admissible).square() / 2
    return (stored - batched_load(source, u) * admissible + penalty).sum((1, 2))
