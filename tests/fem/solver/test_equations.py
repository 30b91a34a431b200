"""Any source, and sides with a value or no flux: against scikit-fem, closed forms and the spec."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

import bench_pde
from bench_pde import Equation, UsageError, energy, get_case, solve
from bench_pde.fem.boundary import as_boundary
from bench_pde.fem.residual import solves
from bench_pde.fem.solver import iteration
from bench_pde.nn import VCycleNet, solve_batch
from support import nodes, skfem_mass, skfem_prolongation, skfem_solve, skfem_stiffness

VALUES = {"left": 1.0, "right": -0.5, "bottom": 0.25, "top": 2.0}
CHOICES = [
    VALUES | dict.fromkeys(free, "no-flux")
    for count in range(4)
    for free in itertools.combinations(VALUES, count)
]
FLOW = get_case("flow-cell-64")


def name(sides):
    return "+".join(side for side, value in sides.items() if value == "no-flux") or "none"


def rough(cells, seed=0):
    """Patches with a contrast of 1,000, and a source of both signs."""
    generator, (x1, x2) = np.random.default_rng(seed), nodes(cells)
    patches = generator.random((6, 6)) < 0.5
    kappa = np.where(patches[(5.9 * x1).astype(int), (5.9 * x2).astype(int)], 1000.0, 1.0)
    return kappa, 50 * generator.normal(size=kappa.shape)


def assert_close(u, expected, tolerance=1e-8):
    assert np.abs(u - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize("sides", CHOICES, ids=name)
def test_every_choice_of_sides_agrees_with_scikit_fem(sides):
    for cells in (1, 2, 3, 4, 5, 22, 33, 40):
        kappa, source = rough(cells)
        expected = skfem_solve(kappa, source, **sides)
        assert_close(solve(kappa, source=source, boundary=sides, max_iterations=60), expected)
        found = solve_batch(torch.tensor(kappa[None]), source=source, boundary=sides)
        assert_close(found[0].numpy(), expected)
    assert_close(solve(kappa, source=7, boundary=sides), skfem_solve(kappa, 7, **sides))
    assert solves(expected.astype(np.float32), kappa, source, as_boundary(sides))
    assert not solves(expected, kappa, 1.1 * source, as_boundary(sides))


@pytest.mark.parametrize("sides", [CHOICES[0], CHOICES[2], CHOICES[10], CHOICES[11]], ids=name)
def test_the_other_solvers_agree_too(sides, fenics, monkeypatch):
    kappa, source = rough(20)
    expected, posed = skfem_solve(kappa, source, **sides), {"source": source, "boundary": sides}
    assert_close(bench_pde.solve_with_fenics(kappa, 1e-13, **posed), expected)
    assert_close(solve(kappa, start=expected[::4, ::4], **posed), expected)
    field = torch.tensor(kappa[None] ** 0.1, requires_grad=True)
    assert torch.autograd.gradcheck(lambda k: solve_batch(k, 1e-13, **posed), field, fast_mode=True)
    shape = {"cycles": 60, "coarsest_sweeps": 200, "smoother": "jacobi", "dtype": torch.float64}
    for conjugate in (False, True):
        network = VCycleNet(
            3, equation=Equation(lambda _: source, sides), conjugate=conjugate, **shape
        )
        with torch.no_grad():
            cycled = network(field[None])[0, 0].numpy()
        assert_close(cycled, skfem_solve(kappa**0.1, source, **sides))
    # The last resort takes over from a cycle that never gets there.
    monkeypatch.setattr(iteration, "iterate", lambda *_: [1.0, 1.0])
    assert_close(solve(kappa, **posed), expected)


def test_a_coarser_level_has_the_galerkin_solution():
    (kappa, source), sides = rough(16), {"left": 2.0, **dict.fromkeys(("right", "top"), "no-flux")}
    u = solve(kappa, source=source, boundary=sides | {"bottom": 2.0}, cells=8)
    residual = (
        skfem_mass(16) @ source.ravel() - skfem_stiffness(kappa) @ bench_pde.prolong(u).ravel()
    )
    assert np.abs((skfem_prolongation(8).T @ residual).reshape(9, 9)[1:, 1:]).max() < 1e-8


def test_a_side_without_flux_converges_at_second_order():
    def error(cells):
        x1, x2 = nodes(cells)
        s, c = np.sin(np.pi * x1 / 2), np.cos(np.pi * x2)
        kappa, u = 1 + x1 + 2 * x2, 3 + s * c
        slopes = np.pi / 2 * np.cos(np.pi * x1 / 2) * c - 2 * np.pi * s * np.sin(np.pi * x2)
        sides = {"left": 3} | dict.fromkeys(("right", "bottom", "top"), "no-flux")
        found = solve(kappa, source=1.25 * np.pi**2 * kappa * s * c - slopes, boundary=sides)
        return bench_pde.mean_relative_error(found, u, "l2")

    assert np.log2([error(20) / error(40), error(40) / error(80)]) == pytest.approx(2, abs=0.05)


@given(st.sampled_from(CHOICES), st.integers(2, 30), st.floats(-1e7, 1e7), st.integers(-15, 15))
def test_units_and_offsets_change_nothing(sides, cells, offset, power):
    kappa, source = rough(cells, cells)
    moved = {k: v if v == "no-flux" else v + offset for k, v in sides.items()}
    found = solve(10.0**power * kappa, source=10.0**power * source, boundary=moved)
    assert_close(found - offset, solve(kappa, source=source, boundary=sides), 1e-7)


def flux(kappa):
    return FLOW.equation.quantities["flux"](solve(kappa, **FLOW.posed(len(kappa) - 1)), kappa)


def test_the_flow_cell_has_its_known_fluxes():
    x1, x2 = nodes(160)
    assert flux(1 + 2 * x2) == pytest.approx(2, rel=1e-5)
    assert flux(np.exp(x1)) == pytest.approx(1 / (1 - np.exp(-1)), rel=1e-5)
    fields = [FLOW.coefficient(np.sin(np.arange(64) + 1), cells) for cells in (40, 80, 160)]
    assert [*map(flux, fields[:2])] == pytest.approx([1.0514948523, 1.0482677030], abs=1e-9)
    products = [flux(kappa) * flux(1 / kappa.T) for kappa in fields]
    assert products == pytest.approx([1.010076, 1.002543, 1.000637], abs=1e-6)


def test_the_soft_cookies_have_their_known_values():
    case = get_case("cookie-soft-8")

    def centre(y, cells):
        kappa = case.coefficient(y, cells)
        return case.equation.quantities["centre"](solve(kappa, **case.posed(cells)), kappa)

    found = [centre(np.sin(np.arange(8) + 1), cells) for cells in (40, 320)]
    assert found == pytest.approx([0.0626304294, 0.0624742954], abs=1e-10)
    # UM-Bridge's value, with bilinear elements on 400 cells.
    assert centre(np.zeros(8), 320) / 0.0622552575 == pytest.approx(1 - 0.00095, abs=1e-5)


def test_quantities_are_exact_for_finite_element_functions():
    kappa, u = rough(7)
    assert energy(u, kappa) == pytest.approx(u.ravel() @ skfem_stiffness(kappa) @ u.ravel())
    assert Equation().quantities["integral"](u, kappa) == pytest.approx(
        sum(skfem_mass(7) @ u.ravel())
    )


@pytest.mark.parametrize(
    ("posed", "message"),
    [
        ({"boundary": dict.fromkeys(VALUES, "no-flux")}, "no Dirichlet condition"),
        ({"boundary": {"botom": 1}}, "Did you mean 'bottom'"),
        ({"boundary": {"top": "neumann"}}, 'top side must be a number or "no-flux"'),
        ({"boundary": {"top": np.nan}}, "top side.* must be finite"),
        ({"boundary": [1, 0, 0, 0]}, "must name its sides"),
        ({"source": np.ones((3, 3))}, "source"),
        ({"source": "1"}, "source must be one real number"),
    ],
)
def test_a_bad_equation_is_refused_by_name(posed, message):
    for call in (
        lambda **given: Equation(**given).posed(4),
        lambda **given: solve(np.ones((5, 5)), **given),
    ):
        with pytest.raises(UsageError, match=message):
            call(**posed)


@pytest.mark.parametrize("cells", [1, 2, 3, 7, 12])
def test_a_batch_on_a_small_grid_has_the_solutions_of_single_solves(cells):
    generator = np.random.default_rng(cells)
    kappa = np.exp(2 * generator.standard_normal((35, cells + 1, cells + 1)))
    source = generator.standard_normal(kappa.shape[1:])
    for boundary in (None, {"left": 2.0, "top": "no-flux"}, {"left": "no-flux", "bottom": -1.0}):
        for level in {cells, cells // 2 if cells % 2 == 0 else cells}:
            posed = {"source": source, "boundary": boundary, "cells": level}
            singly = [bench_pde.solve_many(one[None], 1e-13, **posed)[0] for one in kappa]
            np.testing.assert_allclose(bench_pde.solve_many(kappa, **posed), singly, atol=1e-9)
    kappa[33, 1, 1] = -1
    with pytest.raises(bench_pde.UsageError, match="must be positive"):
        bench_pde.solve_many(kappa)
