"""The residual and the energy in PyTorch, against scikit-fem's matrices and solutions."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

import bench_pde
from bench_pde.nn import residual, ritz_energy
from support import interior, skfem_mass, skfem_solve, skfem_stiffness

CELLS = 5
SHAPE = (2, CELLS + 1, CELLS + 1)


def test_they_are_those_of_the_assembled_matrices():
    kappa, source, u = np.random.default_rng(0).uniform(0.5, 2, (3, *SHAPE))
    u[:, [0, -1]] = u[:, :, [0, -1]] = 0
    arguments = {"u": torch.tensor(u), "kappa": torch.tensor(kappa), "source": source}
    for k in range(2):
        matrix, values = skfem_stiffness(kappa[k]), u[k].ravel()
        load, expected = skfem_mass(CELLS) @ source[k].ravel(), np.zeros(values.size)
        expected[interior(CELLS)] = (load - matrix @ values)[interior(CELLS)]
        assert np.allclose(residual(**arguments)[k].flatten(), expected)
        assert ritz_energy(**arguments)[k] == pytest.approx(values @ (matrix @ values / 2 - load))


@settings(max_examples=12)
@given(
    st.integers(0, 2**32),
    st.sampled_from([{}, {"left": 0.05, "top": "no-flux"}, {"left": "no-flux", "top": 0.1}]),
    st.booleans(),
)
def test_only_the_solution_has_no_residual_and_the_least_energy(seed, boundary, has_obstacle):
    generator = np.random.default_rng(seed)
    kappa, obstacle = generator.uniform(0.5, 2, SHAPE[1:]), None
    if has_obstacle:
        obstacle = generator.choice([-np.inf, -0.01], SHAPE[1:])
    u = torch.tensor(skfem_solve(kappa, -3.0, obstacle, **boundary)[None])
    kappa = torch.tensor(kappa, requires_grad=True)
    posed = {"source": -3.0, "boundary": boundary, "obstacle": obstacle}
    assert residual(u, kappa, **posed).abs().max() < 1e-12
    # Each of these candidates is wrong at one node, in one direction.
    changes = 1e-3 * torch.eye(u.numel()).reshape(-1, *SHAPE[1:])
    others = u + torch.cat([changes, -changes])
    assert (residual(others, kappa, **posed).abs().amax((1, 2)) > 1e-4).all()
    assert (ritz_energy(others, kappa, **posed) > ritz_energy(u, kappa, **posed) + 1e-8).all()
    assert torch.autograd.grad(residual(others, kappa, **posed).sum(), kappa)[0].isfinite().all()


@pytest.mark.parametrize("function", [residual, ritz_energy])
def test_derivatives_by_every_field_are_right(function):
    torch.manual_seed(0)
    fields = [(0.5 + torch.rand(1, 4, 4).double()).requires_grad_() for _ in range(5)]

    def value(u, kappa, source, obstacle, values):
        terms = {"source": source, "obstacle": obstacle, "boundary_values": values}
        return function(u, kappa, boundary={"top": "no-flux"}, **terms)

    assert torch.autograd.gradcheck(value, fields, fast_mode=True)


def test_boundary_values_of_each_sample_replace_the_shared_ones():
    kappa, values = np.random.default_rng(0).uniform(0.5, 2, (2, *SHAPE))
    u = torch.tensor(bench_pde.solve_many(kappa, boundary_values=values))
    assert residual(u, kappa, boundary_values=values).abs().max() < 1e-8
    assert residual(u, kappa).abs().max() > 0.1


def test_wrong_shapes_are_named():
    u = torch.ones(SHAPE)
    with pytest.raises(bench_pde.UsageError, match=r"u must have shape \(batch"):
        residual(u[:, None], u)
    with pytest.raises(bench_pde.UsageError, match=r"kappa has shape \(2, 1, 6, 6\)"):
        ritz_energy(u, u[:, None])
    with pytest.raises(bench_pde.UsageError, match="u must be a PyTorch tensor"):
        residual(u.numpy(), u)
