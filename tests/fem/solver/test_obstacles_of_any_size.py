"""Neither a large contact force nor an obstacle of minus infinity costs the solver any accuracy."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import bench_pde
from bench_pde import UsageError, solve
from bench_pde.fem.boundary import SIDES, as_boundary
from bench_pde.fem.residual import solves
from support import nodes, skfem_solve

CELLS = st.sampled_from([10, 20, 45, 84])
OFFSETS = st.sampled_from([0.0, 101325.0])


def coefficient(cells, contrast=7.0):
    x1, x2 = nodes(cells)
    return contrast ** (np.sin(5 * x1) * np.cos(3 * x2) / 2)


@given(CELLS, st.integers(3, 40), st.sampled_from([-1.0, 0.0]), st.sampled_from([7, 1e4]), OFFSETS)
def test_a_load_that_only_presses_on_the_obstacle_changes_nothing(
    cells, decades, elsewhere, contrast, offset
):
    (x1, x2), kappa = nodes(cells), coefficient(cells, contrast)
    psi = np.where(x1 <= 0.3, 0.1 * x1 * x2 * (1 - x2), -10.0)
    source = np.where(x1 < 0.2, -contrast * 10.0**decades, elsewhere)
    sides = dict.fromkeys(SIDES, offset)
    u = solve(kappa, source=source, obstacle=psi + offset, boundary=sides) - offset
    truth = skfem_solve(kappa, source.clip(-1e3 * contrast), psi)
    assert u == pytest.approx(truth, abs=1e-7 * np.abs(truth).max())


@given(CELLS, st.integers(0, 99), st.sampled_from([1e-30, 1, 1e40]), st.booleans())
def test_an_obstacle_of_minus_infinity_is_none(cells, seed, unit, has_holes):
    (x1, x2), kappa, random = nodes(cells), coefficient(cells), np.random.default_rng(seed)
    is_there = np.hypot(x1 - random.uniform(0.3, 0.7), x2 - 0.5) < 0.21
    if has_holes:
        is_there &= random.random(kappa.shape) < 0.7
    psi, sides = np.where(is_there, -0.02, -np.inf), {"top": "no-flux"}
    u = solve(kappa, source=-unit, obstacle=unit * psi, boundary=sides)
    assert u / unit == pytest.approx(skfem_solve(kappa, -1.0, psi, **sides), abs=1e-9)
    assert solves(u, kappa, -unit, as_boundary(sides), unit * psi)
    assert not solves(u, 1.01 * kappa, -unit, as_boundary(sides), unit * psi)


def test_an_obstacle_may_be_minus_infinity_everywhere():
    kappa = coefficient(48)
    truth, nowhere = skfem_solve(kappa, -1.0), np.full(kappa.shape, -np.inf)
    found = (
        solve(kappa, source=-1, obstacle=-np.inf),
        solve(kappa, source=-1, obstacle=nowhere),
        bench_pde.solve_many(kappa[None], source=-1, obstacle=nowhere[None])[0],
    )
    assert all(u == pytest.approx(truth, abs=1e-10) for u in found)
    assert bench_pde.Equation(obstacle=-np.inf) == bench_pde.Equation()


@pytest.mark.parametrize(
    "posed",
    [{"obstacle": np.inf}, {"obstacle": np.full((9, 9), np.inf)}, {"source": -np.inf}],
)
def test_no_other_infinity_is_accepted(posed):
    with pytest.raises(UsageError, match="must be finite"):
        solve(np.ones((9, 9)), **posed)


@pytest.mark.parametrize("obstacle", [None, -0.03])
def test_a_residual_shows_a_change_of_kappa_wherever_the_zero_of_u_lies(obstacle):
    kappa, offset = coefficient(80), 101325.0
    posed = {"source": -1.0, "boundary": as_boundary(dict.fromkeys(SIDES, offset))}
    posed["obstacle"] = obstacle and obstacle + offset
    u = solve(kappa, **posed)
    assert solves(u, kappa, **posed) and not solves(u, 1.001 * kappa, **posed)
