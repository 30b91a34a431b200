import json
import subprocess

import numpy as np
import pytest
import skfem
import torch
from hypothesis import given, strategies as st
from scipy.sparse.linalg import splu, spsolve

import bench_pde
import bench_pde.nn
from bench_pde import ConvergenceError, UsageError, mean_relative_error, solve, squared_norm
from bench_pde.fem.norms import squared_norms
from bench_pde.fem.reference import reference_terms, squared_reference_errors
from bench_pde.fem.solver.fenics import _activated
from bench_pde.fem.solver.one import solve_with_report
from support import (
    FIXTURES,
    PROBLEMS,
    interior,
    nodes,
    skfem_basis,
    skfem_mass,
    skfem_prolongation,
    skfem_solve,
    skfem_stiffness,
    write,
)

GOLDEN = json.loads((FIXTURES / "golden.json").read_text())


def sample_field(name, cells):
    case = bench_pde.get_case(name)
    return case.coefficient(case.sample("test", 0), cells)


@pytest.mark.parametrize("golden", GOLDEN, ids=lambda g: f"{g['problem']}-{g['cells']}")
def test_golden_values(golden):
    case = bench_pde.get_case(f"{golden['problem']}-{golden['p']}")
    kappa = case.coefficient(golden["y"], cells=golden["cells"])
    u, node = solve(kappa), tuple(golden["node"])
    found = {"kappa_sum": kappa.sum(), "kappa_at_node": kappa[node], "u_at_node": u[node]}
    found |= {"u_max": u.max(), **{f"{n}_norm": squared_norm(u, n) ** 0.5 for n in ("h1", "l2")}}
    if "reference_cells" in golden:
        terms = reference_terms(u, solve(case.coefficient(golden["y"], golden["reference_cells"])))
        found["mrh1_ref"], found["mrl2_ref"] = np.sqrt(terms["gap"] / terms["size"])
    inputs = {"problem", "p", "cells", "y", "node", "reference_cells"}
    assert found == pytest.approx({k: v for k, v in golden.items() if k not in inputs}, rel=1e-8)


def manufactured_errors(cells):
    """u = x (1 - x) e^x sin(2 pi y) with kappa = 1 + x + 2 y^2, integrated by scikit-fem."""

    def parts(x, y):
        a, da, dda = (p * np.exp(x) for p in (x - x * x, 1 - x - x * x, -3 * x - x * x))
        b, db = np.sin(2 * np.pi * y), 2 * np.pi * np.cos(2 * np.pi * y)
        return a * b, da * b, a * db, dda * b - 4 * np.pi**2 * a * b

    x, y = nodes(cells)
    kappa, (_, ux, uy, laplacian) = 1 + x + 2 * y * y, parts(x, y)
    basis = skfem_basis(cells)
    u = basis.interpolate(solve(kappa, source=-(ux + 4 * y * uy + kappa * laplacian)).ravel())
    l2 = skfem.Functional(lambda w: (w.u - parts(*w.x)[0]) ** 2).assemble(basis, u=u)
    slopes = skfem.Functional(lambda w: ((w.u.grad - np.array(parts(*w.x)[1:3])) ** 2).sum(0))
    return np.sqrt([l2, l2 + slopes.assemble(basis, u=u)])


def test_an_asymmetric_manufactured_solution_converges_at_orders_two_and_one():
    errors = np.array([manufactured_errors(cells) for cells in (20, 40, 80)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(np.array([[2, 1]] * 2), abs=0.03)
    assert (errors[-1] < [5e-4, 5e-2]).all()


@given(st.integers(2, 45), st.integers(0, 10**6), st.floats(0, 2.5), st.integers(-30, 30))
def test_any_positive_field_solves_as_in_scikit_fem(cells, seed, roughness, magnitude):
    noise = np.random.default_rng(seed).normal(size=(cells + 1, cells + 1))
    kappa = 10.0**magnitude * np.exp(roughness * noise)
    assert mean_relative_error(solve(kappa), skfem_solve(kappa)) < 1e-8


@pytest.mark.parametrize("cells", [63, 100, 201])
def test_cell_counts_that_do_not_halve_far_still_take_few_iterations(cells):
    kappa = sample_field("cookie-fixed-16", cells)
    solution = solve_with_report(kappa)
    assert 0 < solution.iterations < 25
    assert mean_relative_error(solution.u, skfem_solve(kappa)) < 1e-9


def pattern(kind, cells, random):
    """Where a field is high, from 0 to 1."""
    (i, j), width = np.indices((cells + 1, cells + 1)), random.integers(1, 9)
    is_inner = (np.minimum(i, j) > 1) & (np.maximum(i, j) < cells - 1)
    return {
        "noise": random.random(i.shape),
        "islands": random.random(i.shape) < 0.15,
        "spikes": random.random(i.shape) < 0.01,
        "pits": random.random(i.shape) > 0.01,
        "checkerboard": (i // width + j // width) % 2,
        "channels": (i % (width + 2) == 2) & is_inner,
        "slanted channels": ((i + j) % (width + 4) == 0) & is_inner,
        "walls": i % (width + 2) > 1,
    }[kind]


def refined_direct_solve(kappa):
    """scikit-fem's matrix, refined on differences, since its diagonal rounds weak edges away."""
    matrix, inner = skfem_stiffness(kappa).tocoo(), interior(len(kappa) - 1)
    factors, u = splu(matrix.tocsr()[inner][:, inner].tocsc()), np.zeros(kappa.size, np.longdouble)
    is_edge = np.isin(abs(matrix.row - matrix.col), (1, len(kappa)))
    for _ in range(4):
        flows = is_edge * matrix.data * (u[matrix.col] - u[matrix.row])
        residual = np.full(kappa.size, (len(kappa) - 1.0) ** -2, np.longdouble)
        np.subtract.at(residual, matrix.row, flows)
        u[inner] += factors.solve(residual[inner].astype(float))
    return u.astype(float).reshape(kappa.shape)


@pytest.mark.parametrize(
    "kind",
    ["noise", "islands", "spikes", "pits", "checkerboard", "channels", "slanted channels", "walls"],
)
@given(st.integers(2, 70), st.integers(0, 10**6), st.sampled_from([1e2, 1e4, 3e5, 1e6, 1e8]))
def test_any_contrast_solves_as_a_direct_solver_does(kind, cells, seed, contrast):
    kappa = contrast ** pattern(kind, cells, np.random.default_rng(seed))
    assert mean_relative_error(solve(kappa), refined_direct_solve(kappa)) < 1e-8


@pytest.mark.parametrize("contrast", [1e30, 1e300])
def test_an_island_that_float64_cannot_resolve_is_refused_in_few_iterations(contrast):
    x, y = nodes(64)
    with pytest.raises(ConvergenceError, match=r"after \d\d? iterations"):
        solve(np.where(np.hypot(x - 0.5, y - 0.4) < 0.2, contrast, 1))


@pytest.mark.parametrize("name", [*PROBLEMS, "threshold-contrast-4096", "lognormal-rough-4096"])
def test_a_start_changes_the_way_and_not_the_solution(name):
    kappa = sample_field(name, 160)
    plain = solve_with_report(kappa)
    assert plain.iterations <= 10
    for start in (solve(sample_field(name, 40)), np.ones_like(kappa)):
        assert mean_relative_error(solve(kappa, start=start), plain.u) < 1e-9
    with pytest.raises(UsageError, match="power of two"):
        solve(kappa, start=np.ones((4, 4)))


@pytest.mark.parametrize("cells", [2, 7, 20, 45, 80])
def test_the_torch_solver_reaches_the_datas_tolerance(cells):
    kappa = np.array([sample_field(name, cells) for name in (*PROBLEMS, "threshold-contrast-64")])
    kappa[0] *= 1e-20
    solutions = bench_pde.nn.solve_batch(torch.tensor(kappa)).numpy()
    for field, u in zip(kappa, solutions, strict=True):
        assert mean_relative_error(u, skfem_solve(field)) < 1e-10


def test_threads_solve_a_batch_as_one_thread_does():
    kappa = np.array([sample_field(name, 80) for name in PROBLEMS])
    expected = bench_pde.prolong(np.array([solve(field, cells=20) for field in kappa]), 2)
    assert np.array_equal(bench_pde.solve_many(kappa, cells=20, threads=3), expected)


def test_extreme_contrast_solves():
    kappa = np.where(nodes(30)[0] < 0.4, 1e-6, 1e6)
    assert mean_relative_error(solve(kappa), skfem_solve(kappa)) < 1e-9


def test_a_solve_that_does_not_converge_raises_and_spoils_no_later_one():
    kappa = sample_field("cookie-fixed-16", 40)
    with pytest.raises(ConvergenceError, match="after 2 iterations"):
        solve(kappa, max_iterations=2)
    with pytest.raises(ConvergenceError):
        solve(np.where(kappa > 0.1, 1e150, 1e-150), max_iterations=5)
    assert mean_relative_error(solve(kappa), skfem_solve(kappa)) < 1e-9


def test_a_coarser_level_is_the_galerkin_solution():
    kappa = sample_field("cookie-variable-32", 40)
    transfer = (skfem_prolongation(20) @ skfem_prolongation(10))[:, interior(10)]
    matrix = (transfer.T @ skfem_stiffness(kappa) @ transfer).tocsc()
    expected = spsolve(matrix, np.full(81, 1 / 100))
    assert solve(kappa, cells=10)[1:-1, 1:-1].ravel() == pytest.approx(expected, rel=1e-9)


def test_the_stiffness_matrix_matches_scikit_fem_for_any_sign():
    kappa = np.random.default_rng(0).normal(size=(8, 8))
    expected = skfem_stiffness(kappa)[interior(7)][:, interior(7)].toarray()
    assert bench_pde.stiffness_matrix(kappa).toarray() == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(
    ("kappa", "message"),
    [
        (np.zeros((4, 4)), r"kappa must be positive, but kappa\[0, 0\] is 0"),
        (np.full((4, 4), np.nan), "kappa must be finite"),
        (np.full((4, 4), np.inf), "kappa must be finite"),
        (np.ones((4, 5)), "kappa must be square"),
        (np.ones((2, 4, 4)), "one square field"),
        (np.ones((4, 4), complex), "real numbers"),
        (np.broadcast_to(1.0, (10**6, 10**6)), "limit"),
    ],
)
def test_bad_kappa_is_refused_by_name(kappa, message):
    with pytest.raises(UsageError, match=message):
        solve(kappa)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("noise", [0, 1e-4, 1])
def test_the_stored_form_of_the_reference_scores_as_the_reference_does(name, noise):
    v, reference = (solve(sample_field(name, cells)) for cells in (40, 160))
    difference = noise * np.random.default_rng(0).normal(size=(1, 41, 41))
    terms = reference_terms(v, reference)
    stored = squared_reference_errors(difference, terms["coupling"][None], terms["gap"][None])
    direct = squared_norms(bench_pde.prolong(v + difference, 2) - reference)
    assert np.sqrt(stored) == pytest.approx(np.sqrt(direct), rel=1e-8)


@given(st.integers(1, 5), st.integers(0, 3))
def test_the_terms_of_any_reference_are_those_of_scikit_fem(cells, times):
    fine, rng = cells << times, np.random.default_rng(cells)
    v, reference = (rng.normal(size=(n + 1, n + 1)) for n in (cells, fine))
    up = np.eye(v.size)
    for k in range(times):
        up = skfem_prolongation(cells << k) @ up
    e, mass = up @ v.ravel() - reference.ravel(), skfem_mass(fine)
    terms = reference_terms(v, reference)
    for k, gram in enumerate([mass + skfem_stiffness(np.ones_like(reference)), mass]):
        np.testing.assert_allclose(terms["coupling"][k].ravel(), up.T @ (gram @ e), atol=1e-5)
        assert terms["gap"][k] == pytest.approx(e @ gram @ e)


@pytest.mark.parametrize("name", PROBLEMS)
def test_fenics_agrees(fenics, name):
    kappa = sample_field(name, 80)
    assert mean_relative_error(bench_pde.solve_with_fenics(kappa), solve(kappa)) < 1e-8


def test_data_built_by_fenics_agrees(fenics):
    ours, theirs = (
        bench_pde.load_dataset("cookie-fixed-16", suite="smoke", solver=solver)
        for solver in ("multigrid", "fenics")
    )
    assert theirs.attrs["solver"] == "fenics"
    assert 0 < mean_relative_error(theirs.u.values, ours.u.values) < 1e-8


def test_a_conda_interpreter_starts_in_its_environment():
    write("env/conda-meta/history", "")
    write("env/etc/conda/activate.d/compiler.sh", "echo noise; export CXX=$CONDA_PREFIX/bin/c++")
    python = write("env/bin/python", '#!/bin/sh\necho "$CXX" "${PATH%%:*}" "$1"').absolute()
    python.chmod(0o755)
    output = subprocess.check_output([*_activated(str(python)), "-c"], text=True)
    assert output.split() == [f"{python.parent}/c++", str(python.parent), "-c"]


def test_without_fenics_asking_for_it_says_how_to_get_it(cli, monkeypatch):
    monkeypatch.setenv("BENCH_PDE_FENICS_PYTHON", "no-such-python")
    for line in ("run --suite smoke --model fenics", "build --suite smoke --solver fenics"):
        assert "apt-get install python3-dolfin" in cli(line, status=2).err
    cli("run --suite smoke --case uniform-10 --model multigrid")
