"""A first guess saves iterations for every equation, and never changes the solution."""

import numpy as np
import pytest

from bench_pde import UsageError, get_case, mean_relative_error, solve, solve_many
from support import nodes, skfem_solve, skfem_stiffness

CELLS = 48
X1, X2 = nodes(CELLS)
KAPPA = np.where(np.hypot(X1 - 0.6, X2 - 0.45) < 0.25, 100.0, 1.0) * (1 + X1)
EQUATIONS = {
    "zero": {},
    "values": {"boundary": {"left": 1001.0, "right": 1000.0, "top": 1000.0, "bottom": 1002.0}},
    "no-flux": {"source": 0, "boundary": {"left": 1.0, "top": "no-flux", "bottom": "no-flux"}},
    "obstacle": {"source": -1.0, "obstacle": -0.01},
    "obstacle and no-flux": {
        "source": -20 * X2,
        "obstacle": -0.2 * X1,
        "boundary": {"left": 1.0, "top": "no-flux"},
    },
}
NOISE = np.random.default_rng(0).normal(size=KAPPA.shape)
every_equation = pytest.mark.parametrize("equation", EQUATIONS.values(), ids=EQUATIONS)


def assert_same(u, expected):
    assert np.abs(u - expected).max() < 1e-8 * np.ptp(expected)


@every_equation
def test_a_better_guess_takes_fewer_iterations(equation):
    exact = solve(KAPPA, 1e-13, **equation)
    iterations = []
    for start in (exact, exact + 1e-7 * np.ptp(exact) * NOISE, None):
        u, report = solve(KAPPA, start=start, return_report=True, **equation)
        assert_same(u, exact)
        assert report.residual <= 1e-10
        iterations.append(report.iterations)
    assert iterations[0] <= 1 < iterations[1] < iterations[2]


@every_equation
def test_a_bad_guess_gives_the_same_solution_and_spoils_no_later_solve(equation):
    cold = solve(KAPPA, **equation)
    wrong_boundary = np.pad(cold[1:-1, 1:-1], 1, constant_values=7.0)
    for guess in (wrong_boundary, -cold, 0 * cold, cold + 1e9, 1e300 * NOISE, -1e30 * X1):
        for start in (guess, guess[::4, ::4], guess[::16, ::16]):
            before = start.copy()
            assert_same(solve(KAPPA, start=start, max_iterations=150, **equation), cold)
            assert np.array_equal(start, before)
    assert np.array_equal(solve(KAPPA, **equation), cold)


@every_equation
def test_a_guess_on_a_coarser_level_is_used(equation):
    exact = solve(KAPPA, **equation)
    cold, warm = (
        solve_many(KAPPA[None], iterations=1, start=start, **equation)[0]
        for start in (None, exact[None, ::2, ::2])
    )
    assert not np.array_equal(warm, cold)
    assert np.abs(warm - exact).max() < 0.05 * np.ptp(exact)


@pytest.mark.parametrize("obstacle", [None, 0.02 - (X1 - 0.2) ** 2 - (X2 - 0.5) ** 2])
def test_rounding_at_a_high_contrast_neither_costs_iterations_nor_hides_an_error(obstacle):
    is_island = KAPPA > 50
    kappa = np.where(is_island, 1e7, 1.0)
    exact = solve(kappa, 1e-13, obstacle=obstacle)
    assert solve(kappa, start=exact, obstacle=obstacle, return_report=True)[1].iterations <= 1
    # A slightly larger source on the island moves u, but leaves less residual than rounding does.
    shifted = solve(kappa, 1e-13, source=1 + 5e-7 * is_island, obstacle=obstacle)
    assert mean_relative_error(shifted, exact) > 3e-8
    assert mean_relative_error(solve(kappa, start=shifted, obstacle=obstacle), exact) < 1e-9


def test_the_reported_residual_is_that_of_scikit_fem():
    for start in (None, 0.999 * skfem_solve(KAPPA)):
        u, report = solve(KAPPA, 1e-5, start=start, return_report=True)
        forces = (skfem_stiffness(KAPPA) @ u.ravel()).reshape(u.shape)[1:-1, 1:-1]
        expected = np.sqrt(np.mean((forces * CELLS**2 - 1) ** 2))
        assert report.residual == pytest.approx(expected, rel=1e-2)


def test_the_reported_residual_includes_the_rounding_of_the_steps():
    case = get_case("cookie-fixed-16")
    kappa = case.coefficient(case.sample("test", 0), 20)
    u, report = solve(kappa, return_report=True)
    forces = (skfem_stiffness(kappa) @ u.ravel()).reshape(u.shape)[1:-1, 1:-1]
    expected = np.sqrt(np.mean((forces * 20**2 - 1) ** 2))
    assert report.residual == pytest.approx(expected, rel=1e-2, abs=0)
    assert np.array_equal(u, solve(kappa))


def test_a_batch_of_guesses_is_improved_at_a_fixed_cost():
    case = get_case("cookie-fixed-4")
    kappa = np.array([case.coefficient(case.sample("test", index), 20) for index in range(3)])
    exact = solve_many(kappa)
    cold, warm = (solve_many(kappa, iterations=1, start=start) for start in (None, 1.01 * exact))
    ratio = mean_relative_error(warm, exact) / mean_relative_error(cold, exact)
    assert ratio == pytest.approx(0.01, rel=0.01)
    with pytest.raises(UsageError, match=r"start has shape \(2, 21, 21\)"):
        solve_many(kappa, start=exact[:2])


@every_equation
def test_a_guess_that_is_no_finite_field_of_the_grid_is_refused(equation):
    for start in (NOISE[None], NOISE[1:], NOISE[1:, 1:], NOISE[::3, ::3], np.ones((97, 97)), 0.0):
        with pytest.raises(UsageError, match=r"^start "):
            solve(KAPPA, start=start, **equation)
    with pytest.raises(UsageError, match="start must be finite"):
        solve(KAPPA, start=np.where(X1 > 0.5, np.nan, 0), **equation)
