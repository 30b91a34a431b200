"""The solver and the public helpers on the unit cube, against scikit-fem and known values."""

import functools
import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import skfem
import torch
from hypothesis import given, settings, strategies as st
from scipy import sparse
from skfem.helpers import dot, grad

import bench_pde
from bench_pde import ConvergenceError, UsageError
from bench_pde.fem.boundary import as_boundary
from bench_pde.fem.reference import reference_terms, squared_reference_errors
from bench_pde.fem.residual import solves
from bench_pde.fem.solver.cube import layout
from bench_pde.system import allowance

FACES = ("left", "right", "bottom", "top", "front", "back")
solve = functools.partial(bench_pde.solve, dimension=3)
error = functools.partial(bench_pde.mean_relative_error, dimension=3)


def nodes(cells):
    return np.indices((cells + 1,) * 3) / cells


@functools.cache
def basis(cells, order=2):
    """Kuhn's mesh, with the nodes numbered in row-major order."""
    number = np.arange((cells + 1) ** 3).reshape((cells + 1,) * 3)
    lowest, steps = number[:-1, :-1, :-1].ravel(), [(cells + 1) ** 2, cells + 1, 1]
    paths = [np.cumsum([0, *order])[:, None] + lowest for order in itertools.permutations(steps)]
    mesh = skfem.MeshTet(nodes(cells).reshape(3, -1), np.hstack(paths))
    return skfem.Basis(mesh, skfem.ElementTetP1(), intorder=order)


def stiffness(kappa):
    space = basis(len(kappa) - 1)
    form = skfem.BilinearForm(lambda u, v, w: w.kappa * dot(grad(u), grad(v)))
    return form.assemble(space, kappa=space.interpolate(kappa.ravel()))


@functools.cache
def mass(cells):
    return skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis(cells))


@functools.cache
def prolongation(cells, times=1):
    return basis(cells).probes(nodes(cells << times).reshape(3, -1)).tocsr()


def dirichlet(cells, boundary):
    """Return the Dirichlet values, with means where faces meet, and the nodes that have one."""
    count, total = np.zeros((2, *(cells + 1,) * 3))
    for number, face in enumerate(FACES):
        if not isinstance(value := boundary.get(face, 0), str):
            np.moveaxis(count, number // 2, 0)[-(number % 2)] += 1
            np.moveaxis(total, number // 2, 0)[-(number % 2)] += value
    return (total / np.maximum(count, 1)).ravel(), np.flatnonzero(count)


def solve_system(matrix, load, cells, boundary):
    u, fixed = dirichlet(cells, boundary)
    if len(fixed) < len(u):
        u = skfem.solve(*skfem.condense(matrix, load, x=u, D=fixed))
    return u.reshape((cells + 1,) * 3)


def skfem_solve(kappa, source=1.0, boundary=None):
    cells = len(kappa) - 1
    load = mass(cells) @ np.broadcast_to(source, kappa.shape).ravel()
    return solve_system(stiffness(kappa), load, cells, boundary or {})


def sine_modes(y, cells):
    x, k = np.arange(cells + 1) / cells, np.arange(1, len(y) + 1)
    sines = [np.sin(np.pi * np.outer((k + shift) // 3, x)) for shift in (2, 3, 4)]
    return np.einsum("m,mi,mj,mk->ijk", 0.1 * y / k**2, *sines, optimize=True)


def balls(heights, radii, cells):
    kappa = np.full((cells + 1,) * 3, 0.1)
    for corner, height, radius in zip(np.ndindex(2, 2, 2), heights, radii, strict=True):
        offsets = np.moveaxis(nodes(cells), 0, -1) - (np.array(corner) + 0.5) / 2
        kappa[np.linalg.norm(offsets, axis=-1) <= radius / 2 + 1e-12] += (height + 1) / 2
    return kappa


def gaussian(y, cells, tau):
    k = np.arange(16)
    weights = (np.pi**2 * (np.indices((16, 16, 16)) ** 2).sum(0) + tau**2) ** -1.25
    weights[0, 0, 0] = 0
    waves = np.cos(np.pi * np.outer(k, np.arange(cells + 1) / cells))
    waves[1:] *= np.sqrt(2)
    modes = y.reshape(weights.shape) * weights / np.linalg.norm(weights)
    return np.einsum("abc,ai,bj,ck->ijk", modes, waves, waves, waves, optimize=True)


Y = np.sin(np.arange(1.0, 4097))
FIELDS = {
    "uniform-3d-100": lambda n: 1 + sine_modes(Y[:100], n),
    "lognormal-3d-100": lambda n: np.exp(sine_modes(Y[:100], n)),
    "cookie-fixed-3d-8": lambda n: balls(Y[:8], [0.3] * 8, n),
    "cookie-variable-3d-16": lambda n: balls(Y[:16:2], 0.25 + 0.2 * Y[1:16:2], n),
    "threshold-3d-4096": lambda n: np.where(gaussian(Y, n, 3) > 0, 12.0, 3.0),
    "lognormal-rough-3d-4096": lambda n: np.exp(gaussian(Y, n, 10)),
}
# The integral of u and u(0.1, 0.3, 0.6), at 10 cells and at 40 cells, from element assembly.
KNOWN_VALUES = {
    "uniform-3d-100": (0.0187226297, 0.0201866998, 0.0197895541, 0.0205011182),
    "lognormal-3d-100": (0.0187174241, 0.0201846675, 0.0197847107, 0.0204996569),
    "cookie-fixed-3d-8": (0.1682648358, 0.1894323429, 0.1755744893, 0.1859644854),
    "cookie-variable-3d-16": (0.1163221823, 0.1494555325, 0.1523704849, 0.1662383499),
    "threshold-3d-4096": (0.0036699162, 0.0060270153, 0.0039663242, 0.0061655630),
    "lognormal-rough-3d-4096": (0.0175466956, 0.0244068984, 0.0193280449, 0.0249931437),
}
# The relative H1 and L2 errors of the solution at 40 cells, against that at 160 cells.
FLOORS = {
    "uniform-3d-100": (5.898e-2, 3.221e-3),
    "lognormal-3d-100": (5.899e-2, 3.223e-3),
    "cookie-fixed-3d-8": (1.303e-1, 3.264e-2),
    "cookie-variable-3d-16": (1.730e-1, 4.530e-2),
    "threshold-3d-4096": (8.440e-2, 1.024e-2),
    "lognormal-rough-3d-4096": (7.074e-2, 9.448e-3),
}


@pytest.mark.parametrize("name", FIELDS)
def test_the_known_values_hold_and_take_few_iterations(name):
    case, values = bench_pde.get_case(name), []
    for cells in (10, 40):
        kappa, u = case.coefficient(Y[: case.p], cells), case.solve(Y[: case.p], cells)
        assert np.allclose(kappa, FIELDS[name](cells), rtol=1e-12, atol=0)
        assert solve(kappa, return_report=True)[1].iterations <= 9
        values += [case.quantities["integral"](u, kappa), u[*np.array([1, 3, 6]) * cells // 10]]
    # The known values are rounded to ten decimals.
    assert values == pytest.approx(KNOWN_VALUES[name], rel=1e-9, abs=6e-11)


@pytest.mark.parametrize("name", FLOORS)
def test_the_known_floors_hold(name):
    case = bench_pde.get_case(name)
    terms = reference_terms(*(case.solve(Y[: case.p], cells) for cells in (40, 160)))
    assert np.sqrt(terms["gap"] / terms["size"]) == pytest.approx(FLOORS[name], rel=6e-4)


def manufactured_errors(cells):
    """Return the L2 and H1 errors for u = x (1 - x) e^x sin(pi y) cos(pi z / 2)."""

    def parts(x, y, z):
        a, da, dda = (p * np.exp(x) for p in (x - x * x, 1 - x - x * x, -3 * x - x * x))
        b, db = np.sin(np.pi * y), np.pi * np.cos(np.pi * y)
        c, dc = np.cos(np.pi * z / 2), -np.pi / 2 * np.sin(np.pi * z / 2)
        gradient = np.array([da * b * c, a * db * c, a * b * dc])
        return a * b * c, gradient, (dda - 1.25 * np.pi**2 * a) * b * c

    x, y, z = nodes(cells)
    kappa, (_, (ux, uy, uz), laplacian) = 1 + x + 2 * y * y + z / 2, parts(x, y, z)
    source = -(ux + 4 * y * uy + uz / 2 + kappa * laplacian)
    space = basis(cells, 4)
    u = space.interpolate(solve(kappa, source=source, boundary={"front": "no-flux"}).ravel())
    l2 = skfem.Functional(lambda w: (w.u - parts(*w.x)[0]) ** 2).assemble(space, u=u)
    slopes = skfem.Functional(lambda w: ((w.u.grad - parts(*w.x)[1]) ** 2).sum(0))
    return np.sqrt([l2, l2 + slopes.assemble(space, u=u)])


def test_an_asymmetric_manufactured_solution_converges_at_orders_two_and_one():
    coarse, fine = manufactured_errors(10), manufactured_errors(20)
    assert np.log2(coarse / fine) == pytest.approx([2, 1], abs=0.05)
    assert (fine < [2e-3, 8e-2]).all()


@settings(max_examples=40)
@given(
    st.sampled_from([1, 2, 3, 4, 5, 6, 7, 9, 11]),
    st.integers(0, 10**6),
    st.sampled_from([1.0, 1e2, 1e4]),
    st.lists(st.sampled_from(["zero", "number", "nodal", "no-flux"]), min_size=6, max_size=6),
)
def test_any_field_grid_and_boundary_solves_as_in_scikit_fem(cells, seed, contrast, kinds):
    random, shape = np.random.default_rng(seed), (cells + 1,) * 3
    noise = random.random(shape)
    kappa = 10.0 ** random.integers(-20, 20) * contrast ** (noise if seed % 2 else noise < 0.1)
    source = kappa.min() * random.normal(size=shape if seed % 3 else None)
    conditions = {"zero": 0, "number": 2.5, "nodal": random.normal(size=shape[1:])}
    boundary = {face: conditions.get(kind, kind) for face, kind in zip(FACES, kinds, strict=True)}
    if set(kinds) == {"no-flux"}:
        del boundary[FACES[seed % 6]]
    expected = skfem_solve(kappa, source, boundary)
    u = solve(kappa, source=source, boundary=boundary)
    assert np.abs(u - expected).max() <= 1e-8 * np.abs(expected).max()


def test_a_grid_that_is_swept_in_several_strips_converges_as_quickly():
    kappa, boundary = FIELDS["cookie-variable-3d-16"](23), {"left": 1.0, "top": "no-flux"}
    whole_planes = solve(kappa, boundary=boundary, return_report=True)
    # A new thread makes a new workspace, whose strips are then two lattice rows high.
    with mock.patch.object(layout, "STRIP_NODES", 24), ThreadPoolExecutor(1) as thread:
        u, report = thread.submit(solve, kappa, boundary=boundary, return_report=True).result()
    assert report.iterations == whole_planes[1].iterations <= 12
    assert report.residual == pytest.approx(whole_planes[1].residual, rel=0.01)
    assert error(u, whole_planes[0]) < 1e-12


RANDOM = np.random.default_rng(0)
KAPPA, SOURCE = np.exp(RANDOM.normal(size=(13, 13, 13))), RANDOM.normal(size=(13, 13, 13))
BOUNDARY = {"left": 1.0, "top": "no-flux", "front": "no-flux", "back": nodes(12)[0, :, :, 0] ** 2}
EQUATION = {"source": SOURCE, "boundary": BOUNDARY}


@pytest.mark.parametrize("times", [1, 2])
def test_a_coarser_level_has_the_galerkin_solution(times):
    cells, up = 12 >> times, prolongation(12 >> times, times)
    boundary = BOUNDARY | {"back": BOUNDARY["back"][:: 2**times, :: 2**times]}
    load = up.T @ mass(12) @ SOURCE.ravel()
    expected = solve_system(up.T @ stiffness(KAPPA) @ up, load, cells, boundary)
    assert error(solve(KAPPA, cells=cells, **EQUATION), expected) < 1e-9
    interpolated = bench_pde.solve_many(KAPPA[None], cells=cells, dimension=3, **EQUATION)
    assert interpolated.ravel() == pytest.approx(up @ expected.ravel(), abs=1e-9)
    assert solves(expected, KAPPA, SOURCE, as_boundary(BOUNDARY, 3), dimension=3)


def test_each_further_iteration_is_more_accurate_and_threads_change_nothing():
    kappa = np.array([FIELDS[name](20) for name in ("threshold-3d-4096", "cookie-variable-3d-16")])
    solve_many = functools.partial(bench_pde.solve_many, kappa, dimension=3)
    exact = solve_many(threads=2)
    assert np.array_equal(exact, [solve(field) for field in kappa])
    errors = [error(solve_many(iterations=count), exact) for count in (1, 2, 3)]
    assert 1e-4 < errors[0] < 0.05 and (np.diff(np.log10(errors)) < -1).all()


def test_a_first_guess_saves_iterations_and_a_bad_one_does_no_harm():
    exact, iterations = skfem_solve(KAPPA, **EQUATION), []
    for start in (exact, exact + 1e-7 * SOURCE, None, exact[::2, ::2, ::2], 1e300 * SOURCE, -exact):
        u, report = solve(KAPPA, start=start, return_report=True, **EQUATION)
        assert error(u, exact) < 1e-8
        iterations.append(report.iterations)
    assert iterations[0] <= 1 < iterations[1] < iterations[2]


def test_a_solve_that_does_not_converge_raises_and_spoils_no_later_one():
    before = solve(KAPPA)
    with pytest.raises(ConvergenceError, match="after 2 iterations"):
        solve(KAPPA, max_iterations=2)
    solve(1 / KAPPA, source=1e9 * SOURCE)
    assert np.array_equal(solve(KAPPA), before)


def test_the_residual_tells_a_stored_solution_from_that_of_another_equation():
    u, boundary = skfem_solve(KAPPA, **EQUATION).astype(np.float32), as_boundary(BOUNDARY, 3)
    assert solves(u, KAPPA, SOURCE, boundary, dimension=3)
    assert not solves(u, KAPPA, 2 * SOURCE, boundary, dimension=3)
    assert not solves(u, KAPPA.T, SOURCE, boundary, dimension=3)


@pytest.mark.parametrize("cells", [1, 2, 3])
def test_norms_transfers_and_the_operator_match_scikit_fem(cells):
    random = np.random.default_rng(cells)
    u, kappa = random.normal(size=(2, *(cells + 1,) * 3))
    grams = {"l2": mass(cells), "h1": mass(cells) + stiffness(np.ones_like(u))}
    for norm, gram in grams.items():
        product = gram @ u.ravel()
        assert bench_pde.apply_gram([u, u], norm, dimension=3)[1].ravel() == pytest.approx(product)
        assert bench_pde.squared_norm(u, norm, dimension=3) == pytest.approx(u.ravel() @ product)
        assert error([1.1 * u, 1.1 * kappa], [u, kappa], norm) == pytest.approx(0.1)
    assert bench_pde.integral(u, dimension=3) == pytest.approx((mass(cells) @ u.ravel()).sum())

    up, fine = prolongation(cells), random.normal(size=(2 * cells + 1,) * 3)
    assert bench_pde.prolong(u, dimension=3).ravel() == pytest.approx(up @ u.ravel())
    assert bench_pde.restrict(fine, dimension=3).ravel() == pytest.approx(up.T @ fine.ravel())

    forces, tensor = stiffness(kappa) @ u.ravel(), torch.tensor(u, requires_grad=True)
    assert bench_pde.energy(u, kappa, dimension=3) == pytest.approx(u.ravel() @ forces)
    bench_pde.energy(tensor, kappa, dimension=3).backward()
    assert tensor.grad.ravel().numpy() == pytest.approx(2 * forces)
    unknowns = np.setdiff1d(np.arange(fine.size), dirichlet(2 * cells, {"back": "no-flux"})[1])
    matrix = bench_pde.stiffness_matrix(fine, {"back": "no-flux"}, dimension=3).toarray()
    assert matrix == pytest.approx(stiffness(fine)[unknowns][:, unknowns].toarray(), abs=1e-13)


def test_corrections_a_basis_and_a_reference_describe_the_fields_that_they_came_from():
    fields = np.random.default_rng(0).normal(size=(4, 11, 11, 11))
    parts = bench_pde.decompose(fields, dimension=3)
    assert [part.shape[1:] for part in parts] == [(6, 6, 6), (11, 11, 11)]
    assert not parts[1][:, ::2, ::2, ::2].any()
    assert error(bench_pde.recompose(parts, dimension=3), fields) < 1e-14

    pod = bench_pde.PodBasis.fit(fields, 3, dimension=3)
    assert bench_pde.squared_norm(pod.modes, dimension=3) == pytest.approx(np.ones(3))
    assert error(pod.expand(pod.project(fields)), fields) < 1e-12

    v, prediction = parts[0][:2]
    terms = reference_terms(v, fields[2])
    stored = squared_reference_errors((prediction - v)[None], terms["coupling"][None], terms["gap"])
    direct = error(bench_pde.prolong(prediction, dimension=3), fields[2])
    assert np.sqrt(stored[0, 0] / terms["size"][0]) == pytest.approx(direct)


@pytest.mark.parametrize(
    ("kappa", "arguments", "message"),
    [
        (KAPPA, {"obstacle": 0.0}, "obstacle is not supported on a cube"),
        (KAPPA, {"dimension": 2}, "For a cube, pass dimension=3"),
        (KAPPA, {"dimension": 4}, "dimension must be from 2 to 3"),
        (KAPPA[0], {}, r"kappa must be cubic, \(n\+1, n\+1, n\+1\)"),
        (KAPPA[1:], {}, "kappa must be cubic"),
        (KAPPA[None], {}, "one cubic field"),
        (np.where(nodes(12)[2] == 1, 0, KAPPA), {}, r"kappa\[0, 0, 12\] is 0"),
        (KAPPA, {"source": SOURCE[0]}, "source must be cubic"),
        (KAPPA, {"start": SOURCE[::3, ::3, ::3]}, "start has shape"),
        (KAPPA, {"boundary": dict.fromkeys(FACES, "no-flux")}, "all six sides"),
        (KAPPA, {"boundary": {"back": np.ones(13)}}, "the back side, .* must be square"),
        (KAPPA, {"boundary": {"back": np.ones((7, 7))}}, "7 x 7 values, but 13 x 13 nodes"),
        (KAPPA, {"boundary": {"back": np.full((13, 13), np.nan)}}, "finite numbers"),
        (KAPPA[0], {"boundary": {"front": 1}, "dimension": 2}, "'front' is a face of the cube"),
        (np.broadcast_to(np.nan, (642,) * 3), {}, "the limit is 640 cells"),
        (np.broadcast_to(np.nan, (321,) * 3), {}, r"needs about 4\.\d GB, but .* 2\.0 GB"),
    ],
)
def test_bad_input_is_refused_by_name(kappa, arguments, message, monkeypatch):
    monkeypatch.setattr(allowance, "usable_memory", lambda: 2 * 10**9)
    with pytest.raises(UsageError, match=message):
        solve(kappa, **arguments)


@pytest.mark.parametrize("kappa_of_shell", [1e-8, 1e8])
@pytest.mark.parametrize("cells", [8, 9])
def test_a_closed_shell_with_a_contrast_of_1e8_is_solved_to_1e_8(cells, kappa_of_shell):
    is_shell = np.abs(np.abs(nodes(cells) - 0.5).max(0) - 0.3) < 0.1
    kappa = np.where(is_shell, kappa_of_shell, 1.0)
    edges = sparse.triu(stiffness(kappa), 1).tocoo()
    for source, boundary in ((1.0, {}), (0.0, dict.fromkeys(FACES[2:], "no-flux") | {"left": 1})):
        exact, fixed = dirichlet(cells, boundary)
        free = np.setdiff1d(np.arange(kappa.size), fixed)
        factors = sparse.linalg.splu(stiffness(kappa)[free][:, free].tocsc())
        # A direct solve loses eight digits here. Residuals from differences of u win them back.
        for _ in range(5):
            flows = edges.data * (exact[edges.col] - exact[edges.row])
            residual = mass(cells) @ np.full(kappa.size, source)
            np.subtract.at(residual, edges.row, flows)
            np.add.at(residual, edges.col, flows)
            exact[free] += factors.solve(residual[free])
        u = solve(kappa, source=source, boundary=boundary).ravel()
        assert np.abs(u - exact).max() < 1e-8 * exact.max()


def test_long_doubles_are_prolonged_in_double_precision():
    fine = bench_pde.prolong(KAPPA[:3, :3, :3].astype(np.longdouble), dimension=3)
    assert fine.dtype == np.float64
    assert fine.ravel() == pytest.approx(prolongation(2) @ KAPPA[:3, :3, :3].ravel())


def test_the_other_methods_refuse_a_cube():
    for stated in ({}, {"dimension": 3}):
        with pytest.raises(UsageError, match="FEniCS back end does not solve on a cube"):
            bench_pde.solve_with_fenics(KAPPA, **stated)
    with pytest.raises(UsageError, match="obstacle is not supported on a cube"):
        bench_pde.solve_many(KAPPA[None], obstacle=0.0, dimension=3)


def test_a_process_that_solves_on_squares_loads_no_kernel_for_cubes():
    script = (
        "import sys, numpy, bench_pde; kappa = numpy.ones((9, 9));"
        "bench_pde.squared_norm(bench_pde.solve(kappa, source=kappa, cells=4));"
        "print(*(name for name in sys.modules if name.startswith('bench_pde.fem')))"
    )
    modules = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "solver.square" in modules and "cube" not in modules and "stencil" not in modules
