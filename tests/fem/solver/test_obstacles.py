"""The solver above an obstacle, and with values that vary along a side."""

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

import bench_pde
from bench_pde import UsageError, solve
from bench_pde.fem.boundary import SIDES, as_boundary
from bench_pde.fem.residual import solves
from bench_pde.nn import solve_batch
from support import interior, nodes, skfem_mass, skfem_solve, skfem_stiffness

# For y[k] = sin(k + 1): at 40 cells the integral, u(0.1, 0.3) and the nodes in contact, and the
# integral at 320 cells. They come from active sets with direct solves.
TRUTHS = {
    "obstacle-flat-10": (-0.0225875827, -0.0195653029, 324, -0.0226293622),
    "obstacle-height-11": (-0.0268806417, -0.0218414450, 197, -0.0269290170),
    "obstacle-rough-100": (-0.3658241357, -0.3638519183, 593, -0.3666441127),
}


def solved(name, cells):
    case = bench_pde.get_case(name)
    y = np.sin(np.arange(case.p) + 1)
    posed = case.posed(cells, y)
    return solve(case.coefficient(y, cells), **posed), posed["obstacle"]


@pytest.mark.parametrize("name", TRUTHS)
def test_the_cases_have_their_known_solutions(name):
    (u, psi), (fine, _) = solved(name, 40), solved(name, 320)
    found = (bench_pde.integral(u), u[4, 12], np.sum(u == psi), bench_pde.integral(fine))
    assert found == pytest.approx(TRUTHS[name], rel=1e-8, abs=0)


def ball(cells):
    """Bueler's obstacle, and the solution above it."""
    r = np.hypot(*(4 * x - 2 for x in nodes(cells)))
    height = np.sqrt(1 - 0.9**2)
    psi = np.where(r <= 0.9, np.sqrt(1 - r.clip(0, 0.9) ** 2), height - 0.9 / height * (r - 0.9))
    free = 0.471519893402112 - 0.680259411891719 * np.log(r.clip(0.1))
    return psi, np.where(r <= 0.697965148223374, psi, free)


def sides_of(field):
    return dict(zip(SIDES, (field[0], field[-1], field[:, 0], field[:, -1]), strict=True))


def test_a_closed_form_converges_at_first_order_in_h1():
    errors, (_, truth) = [], ball(1280)
    for times in (5, 4, 3):
        psi, exact = ball(1280 >> times)
        u = solve(np.ones_like(psi), source=0, boundary=sides_of(exact), obstacle=psi)
        errors.append(bench_pde.mean_relative_error(bench_pde.prolong(u, times), truth))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(1, abs=0.05)
    assert errors[-1] < 0.03


def random_problem(seed, cells, contrast):
    """Blocks of kappa, a source of both signs, walls in the obstacle, and sides of all kinds."""
    random, (x1, x2) = np.random.default_rng(seed), nodes(cells)
    blocks = contrast ** random.random((9, 9))
    kappa = blocks[(8.999 * x1).astype(int), (8.999 * x2).astype(int)]
    source = -30 + 40 * np.sin(random.uniform(2, 9) * x1 + random.uniform(2, 9) * x2)
    sides = {
        name: random.choice([0.0, 0.3, None]) or ("no-flux" if random.random() < 0.5 else 0.0)
        for name in SIDES[1:]
    }
    sides["left"] = 0.2 + 0.1 * np.sin(random.uniform(1, 9) * x2[0])
    psi = -random.uniform(0.05, 1) / contrast**0.5 * (1.5 + np.sin(7 * x1) * np.cos(5 * x2))
    for row in random.integers(1, max(cells, 2), 2):
        psi[row % cells or 1, 2:-2] = random.uniform(0, 0.4) if cells > 1 else -1
    return kappa, source, sides, psi


@given(
    st.integers(0, 999), st.sampled_from([2, 3, 7, 20, 33, 48, 83, 96]), st.sampled_from([1, 1e3])
)
def test_random_problems_agree_with_direct_solves(seed, cells, contrast):
    kappa, source, sides, psi = random_problem(seed, cells, contrast)
    u = solve(kappa, source=source, boundary=sides, obstacle=psi)
    truth = skfem_solve(kappa, source, psi, **sides)
    assert u == pytest.approx(truth, abs=1e-8 * np.abs(truth).max())
    assert (u >= psi).all()
    assert solves(u.astype(np.float32), kappa, source, as_boundary(sides), psi)


def test_it_agrees_with_nonnegative_least_squares():
    kappa, source, _, psi = random_problem(0, 16, 1e3)
    inner = interior(16)
    matrix = skfem_stiffness(kappa).toarray()[np.ix_(inner, inner)]
    load = (skfem_mass(16) @ source.ravel())[inner] - matrix @ psi.ravel()[inner]
    root = cholesky(matrix)
    gap, _ = nnls(root, solve_triangular(root, load, trans="T"))
    u = solve(kappa, source=source, obstacle=psi)
    assert 10 < np.sum(gap == 0) < len(gap) - 10
    assert (u - psi).ravel()[inner] == pytest.approx(gap, abs=1e-10)


@pytest.mark.parametrize("psi", [-1e30, 0.0])
def test_an_obstacle_that_is_never_pressed_changes_nothing(psi):
    kappa = random_problem(1, 80, 100)[0]
    linear = solve(kappa)
    assert solve(kappa, obstacle=psi) == pytest.approx(linear, abs=1e-9 * linear.max())
    assert np.array_equal(solve(kappa), linear)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    kappa, source, _, psi = random_problem(2, 80, 100)
    u = solve(kappa, source=source, obstacle=psi)
    scaled = solve(kappa / unit, source=source, obstacle=psi * unit)
    assert scaled / unit == pytest.approx(u, abs=1e-9)


def test_a_wall_in_a_good_conductor_hides_no_error_in_a_poor_one():
    y = bench_pde.get_case("threshold-4096").sample("test", 0)
    kappa = np.where(bench_pde.cosine_field(y, 80, tau=10) > 0, 1e8, 1.0)
    psi = np.full(kappa.shape, 0.5 * solve(kappa, source=-1).min())
    psi[41, 2:-2] *= -0.4
    u, truth = (solve(kappa, tolerance, source=-1, obstacle=psi) for tolerance in (1e-10, 1e-15))
    assert bench_pde.mean_relative_error(u, truth) < 1e-8 and solves(u, kappa, -1.0, obstacle=psi)


def test_contact_without_pressure_ends():
    psi = np.zeros((81, 81))
    assert not solve(psi + 1, source=0, obstacle=psi).any()
    assert not solve(psi + 1, source=-1, obstacle=psi).any()
    psi[1:-1, [1, -2]] = psi[[1, -2], 1:-1] = psi[20:60, 20:60] = 1
    assert solve(np.ones_like(psi), source=0, obstacle=psi)[1:-1, 1:-1] == pytest.approx(1, 1e-9)


def test_less_effort_gives_larger_errors_and_stays_above_the_obstacle():
    (u, psi), kappa = solved("obstacle-rough-100", 160), np.ones((1, 161, 161))
    early = [bench_pde.solve_many(kappa, source=-25, obstacle=psi, iterations=k) for k in (1, 2)]
    coarse = bench_pde.solve_many(kappa, source=-25, obstacle=psi, cells=80)
    errors = [bench_pde.mean_relative_error(one, u[None]) for one in (coarse, *early)]
    assert 0.04 > errors[0] > 3 * errors[1] > 9 * errors[2] > 0
    assert all((one >= psi).all() for one in early)
    assert coarse[0, ::2, ::2] == pytest.approx(solved("obstacle-rough-100", 80)[0], abs=1e-9)
    with pytest.raises(bench_pde.ConvergenceError, match="after 1 iterations"):
        solve(kappa[0], source=-25, obstacle=psi, max_iterations=1)


def test_a_residual_shows_any_change_of_the_obstacle():
    (u, psi), kappa = solved("obstacle-rough-100", 80), np.ones((81, 81))
    assert solves(u.astype(np.float32), kappa, -25.0, obstacle=psi)
    for changed in (psi + 1e-4, psi - 1e-4, None):
        assert not solves(u, kappa, -25.0, obstacle=changed)
    assert not solves(u, 1.001 * kappa, -25.0, obstacle=psi)


def test_every_solver_takes_values_along_a_side(fenics):
    kappa, source, sides, _ = random_problem(3, 20, 100)
    posed, truth = {"source": source, "boundary": sides}, skfem_solve(kappa, source, **sides)
    found = (
        solve(kappa, **posed),
        bench_pde.solve_many(np.tile(kappa, (32, 1, 1)), **posed)[0],
        solve_batch(torch.tensor(kappa)[None], **posed)[0].numpy(),
        bench_pde.solve_with_fenics(kappa, **posed),
        solve(kappa, source=source, boundary=sides | {"left": lambda cells: sides["left"]}),
    )
    for u in found:
        assert u == pytest.approx(truth, abs=1e-7)


def test_a_batch_may_have_its_own_fields():
    (kappa, source, _, psi), signs = random_problem(4, 20, 10), np.array([1, 2])[:, None, None]
    values = signs * (0.5 + nodes(20)[0] ** 2)
    fields = {"source": signs * source, "obstacle": psi / signs, "boundary_values": values}
    u = bench_pde.solve_many(np.stack([kappa] * 2), boundary={"top": "no-flux"}, **fields)
    sides = sides_of(values[1]) | {"top": "no-flux"}
    assert u[1] == pytest.approx(skfem_solve(kappa, 2 * source, psi / 2, **sides), abs=1e-9)
    with pytest.raises(UsageError, match=r"boundary_values has shape \(21, 21\)"):
        bench_pde.solve_many(kappa[None], boundary_values=kappa)


@pytest.mark.parametrize(
    ("posed", "cause"),
    [
        ({"obstacle": 0.1}, "0.1 above u's value on the left side"),
        ({"obstacle": 0.1, "boundary": dict.fromkeys(SIDES[:3], 1)}, "on the top side"),
        ({"obstacle": np.nan}, "obstacle must be finite"),
        ({"obstacle": np.full((9, 9), np.nan)}, "obstacle must be finite"),
        ({"obstacle": np.zeros((8, 8))}, r"obstacle has shape \(8, 8\)"),
        ({"boundary": {"left": [1, 2]}}, "the left side has 2 values, but 9 nodes"),
        ({"boundary": {"top": [np.nan] * 9}}, "each value of the top side"),
        ({"boundary": {"top": np.ones((9, 9))}}, "each value of the top side"),
    ],
)
def test_bad_input_is_refused_by_name(posed, cause):
    with pytest.raises(UsageError, match=cause):
        solve(np.ones((9, 9)), **posed)
