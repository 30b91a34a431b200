"""Problems with `dimension = 3`: their fields, their equations, their checks and their data."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from hypothesis import given, strategies as st

import bench_pde
from bench_pde import UsageError, get_case
from bench_pde.data import build, cube_limits
from bench_pde.data.catalogue import recorded_case, with_recorded_inputs
from bench_pde.data.fingerprints import Generation, agree, fingerprint
from bench_pde.data.problem_checks import check_case
from bench_pde.data.room import stored_bytes
from bench_pde.data.samples import Samples
from bench_pde.data.shard_files import remove_shard
from bench_pde.fem.points import Points
from bench_pde.scoring.likely_mistakes import likely_mistakes
from bench_pde.scoring.scorer import Scorer
from support import generated, tiny_cube, write

FACES = ("left", "right", "bottom", "top", "front", "back")
KAPPA = "def coefficient(self, y, n): return np.full((n + 1,) * 3, 2 + y[0])"
SQUARE_KAPPA = KAPPA.replace("* 3", "* 2")


def nodes(cells):
    return np.indices((cells + 1,) * 3) / cells


def problem_with(*members, dimension=3):
    head = "import numpy as np\nfrom bench_pde import Equation, Problem, energy, integral, solve\n"
    head += "from bench_pde import sine_field, solve_many, squared_norm\n"
    head += "def x(n, axes=3): return np.indices((n + 1,) * axes) / n\n"
    body = "".join(f"    {member}\n" for member in (f"dimension = {dimension}", *members))
    return write("own.py", f"{head}class Own(Problem):\n{body}")


def case_with(*members, dimension=3):
    return get_case("own-2", [problem_with(*members, dimension=dimension)])


@given(st.integers(0, 12), st.integers(1, 6), st.integers(1, 3))
def test_sine_modes_on_a_cube_follow_their_formula(p, cells, offset):
    y, x, expected = np.cos(np.arange(p)), nodes(cells), np.zeros((cells + 1,) * 3)
    for k, weight in enumerate(y, 1):
        sines = [np.sin(np.pi * ((k + offset + 1 + a) // 3) * x[a]) for a in range(3)]
        expected += 0.1 * weight / k**2 * np.prod(sines, axis=0)
    field = bench_pde.sine_field(y, cells, offset=offset, dimension=3)
    assert np.abs(field - expected).max() < 1e-14


def test_a_lattice_of_the_wrong_size_is_refused():
    for name in ("cookie-fixed-3d-16", "cookie-variable-3d-8", "threshold-3d-100"):
        with pytest.raises(UsageError, match=r"p must be .*a cube"):
            get_case(name)
    with pytest.raises(UsageError, match="s x s x s finite numbers"):
        bench_pde.cosine_field(np.ones(16), 4, tau=1, dimension=3)


def test_a_field_on_a_cube_has_a_small_default_grid_and_a_derivative():
    case = get_case("uniform-3d-4")
    assert case.coefficient(np.zeros(4)).shape == case.grid(40).shape == (41, 41, 41)
    expected = case.coefficients(np.eye(4), 4) - 1
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        slopes = jacobian(lambda y: case.coefficient(y, 4))(torch.zeros(4, dtype=torch.float64))
        assert np.abs(slopes.movedim(-1, 0).numpy() - expected).max() < 1e-9


def test_points_in_a_cube_interpolate_as_the_prolongation_does():
    u, x = np.random.default_rng(0).normal(size=(1, 4, 4, 4)), nodes(12).reshape(3, -1).T
    assert Points(x)(u)[0] == pytest.approx(bench_pde.prolong(u, 2, dimension=3).ravel())


def test_flow_through_a_duct_has_its_closed_form():
    walls = dict.fromkeys(FACES[:4], "no-flux") | {"front": 1.0}
    case = case_with(KAPPA, f"equation = Equation(0.0, {walls}, {{'flux': energy}})")
    y = np.array([0.5, 0.0])
    u, kappa = case.solve(y, 6), case.coefficient(y, 6)
    assert np.abs(u - (1 - nodes(6)[2])).max() < 1e-9
    assert [f(u, kappa) for f in case.quantities.values()] == pytest.approx([0.5, 2.5])
    assert np.array_equal(bench_pde.solve(kappa, **case.posed(6)), u)
    assert "unit cube" in str(case.equation) and "u = 1 on the front" in str(case.equation)
    assert not case.is_symmetric and case_with(KAPPA).is_symmetric


def test_functions_on_the_faces_take_the_other_axes_in_their_order():
    slopes = np.array([1.0, 2.0, 4.0])
    faces = ", ".join(
        f"'{face}': lambda n: {k % 2 * slopes[k // 2]} + "
        f"np.tensordot({np.delete(slopes, k // 2).tolist()}, x(n, 2), 1)"
        for k, face in enumerate(FACES)
    )
    case = case_with(KAPPA, f"equation = Equation(0.0, {{{faces}}})")
    data = bench_pde.load_dataset(case, suite=tiny_cube())
    exact = np.tensordot(slopes, nodes(10), 1)
    assert np.abs(data.u.values - exact).max() < 1e-8
    assert data.u.dims == ("sample", "x1", "x2", "x3") == ("sample", *data.boundary.dims)
    assert np.isnan(data.boundary[1:-1, 1:-1, 1:-1]).all()
    assert np.nanmax(np.abs(data.boundary.values - exact)) < 1e-14


def test_a_source_and_boundary_values_may_vary_on_a_cube():
    case = case_with(
        f"equation = Equation(boundary=dict.fromkeys({FACES[:4]}, 'no-flux'))",
        "def source(self, y, n): return np.full((n + 1,) * 3, 2 * y[0])",
        "def boundary_values(self, y, n): return y[1] * x(n)[2]",
    )
    data, x3 = bench_pde.load_dataset(case, suite=tiny_cube()).isel(sample=1), nodes(10)[2]
    a, b = data.y.values
    # The load of a node on a no-flux face is not symmetric, so the parabola is not exact.
    assert np.abs(data.u.values - (a * x3 * (1 - x3) + b * x3)).max() < 0.01 * abs(a)
    assert np.array_equal(case.solve(data.y.values[None], 10)[0], data.u.values)


def test_a_well_that_keeps_its_strength_is_accepted():
    well = "lambda n: n**3 * (x(n) == 0.5).all(0)"
    assert case_with(KAPPA, f"equation = Equation({well})").equation.load(4).sum() == pytest.approx(
        1
    )


@pytest.mark.parametrize(
    ("member", "message"),
    [
        ("def coefficient(self, y, n): return np.ones((n + 1, n + 1))", "has dimension = 3"),
        ("def source(self, y, n): return np.ones((n + 1, n + 1))", "has dimension = 3"),
        ("def solve(self, y, n): return y[0] * np.ones((n + 1, n + 1))", "has dimension = 3"),
        ("def coefficient(self, y, n): return 1 + n * x(n)[2]", "differs between the grids"),
        ("def obstacle(self, y, n): return y[0] - 2", "obstacle is not supported on a cube"),
        ("equation = Equation(obstacle=-1.0)", "obstacle is not supported on a cube"),
        ("equation = Equation(boundary={'top': lambda n: np.ones(n + 1)})", "the top side"),
        (f"equation = Equation(1, dict.fromkeys({FACES}, 'no-flux'))", "all six sides"),
        ("equation = Equation(quantities={'q': lambda u, k: integral(u)})", "pass dimension=3"),
        ("equation = Equation(quantities={'q': lambda u, k: squared_norm(u).sum()})", "left out"),
        ("def solve(self, y, n): return solve_many(self.coefficient(y, n))", "left out"),
        ("def source(self, y, n): return x(n)[0] + sine_field(y, n)", "left out"),
        ("equation = Equation(quantities={'q': lambda u, k: u[1]})", "one real number, not an ar"),
        ("equation = Equation(quantities={'q': lambda u, k: None})", "one real number, not None"),
        ("equation = Equation(quantities={'q': squared_norm})", "with u and kappa: norm must be"),
    ],
)
def test_a_mistake_in_a_problem_on_the_cube_is_named(member, message):
    with pytest.raises(UsageError, match=message):
        case_with(KAPPA, member).inputs(np.zeros((1, 2)), 4)


@pytest.mark.parametrize(
    ("member", "message"),
    [
        (KAPPA, "has dimension = 2"),
        ("equation = Equation(boundary={'back': 0.0})", "'back' is a face of the cube"),
        (f"equation = Equation(1, dict.fromkeys({FACES[:4]}, 'no-flux'))", "all four sides"),
    ],
)
def test_a_problem_that_forgets_its_dimension_is_refused(member, message):
    with pytest.raises(UsageError, match=message):
        case_with(SQUARE_KAPPA, member, dimension=2)


@pytest.mark.parametrize("name", ["dim", "ndim", "DIMENSION", "n_dim", "dims", "n_dimensions"])
def test_an_unused_member_that_asks_for_a_cube_is_refused(name):
    with pytest.raises(UsageError, match=rf"Own\.{name} is not used.* write dimension = 3"):
        case_with(SQUARE_KAPPA, f"{name} = 3", dimension=2)


def test_a_member_that_is_like_dimension_may_mean_something_else():
    used = "def coefficient(self, y, n): return np.full((n + 1, n + 1), self.dim + y[0])"
    assert case_with(used, "dim = 3", "ndim = 2", dimension=2).dimension == 2
    assert case_with(KAPPA, "dim = 3").dimension == 3


def test_a_dimension_outside_the_class_is_refused():
    path = problem_with(SQUARE_KAPPA, dimension=2)
    path = write("own.py", f"dimension = 3\n{Path(path).read_text()}")
    with pytest.raises(UsageError, match=r"dimension in own\.py is outside the class"):
        get_case("own-2", [path])


def test_a_problem_on_the_cube_may_use_squares_and_check_says_where_it_is_posed():
    case = case_with(
        "def source(self, y, n): return x(n)[0] + sine_field(y, n, dimension=2)",
        "def solve(self, y, n): return solve(1 + x(n)[0], source=self.source(y, n), dimension=3)",
        "quantities = {'face': lambda u, kappa: squared_norm(u[1])}",
    )
    first, *others = check_case(case)
    assert first.check.endswith("Own.solve solves, on the unit cube")
    assert not any(finding.problem for finding in others)


@pytest.mark.parametrize("quantity", [bench_pde.integral, bench_pde.energy])
def test_a_mean_is_estimated_on_a_cube_for_a_function_that_takes_the_dimension(quantity):
    # With f = 1, the energy equals the integral.
    options = {"cells": 4, "tolerance": 0.1, "workers": 1, "method": "mc"}
    by_name = bench_pde.estimate("uniform-3d-2", "integral", **options)
    assert bench_pde.estimate("uniform-3d-2", quantity, **options).mean == pytest.approx(
        by_name.mean, rel=0.02
    )


def test_a_member_dimension_of_a_problem_with_a_record_on_the_square_means_something_else():
    path = problem_with(SQUARE_KAPPA)
    case = with_recorded_inputs(recorded_case("own-2", [path]), Generation(), 2)
    assert case.solve([0.0, 0.0], 4).shape == (5, 5)


@pytest.mark.parametrize("axis", range(3))
def test_a_fingerprint_notices_a_change_along_each_axis(axis):
    def numbers(slope):
        kappa = f"def coefficient(self, y, n): return 2 + y[0] + {slope} * x(n)[{axis}]"
        return fingerprint(case_with(kappa), 10)

    assert agree(numbers(1.0), numbers(1.0000001)) and not agree(numbers(1.0), numbers(1.01))


def test_the_three_stored_arrays_score_as_the_reference_itself_does(tmp_path):
    test = generated(tmp_path, "cookie-variable-3d-16", 5, 3, 20).split("test")
    predicted = test.u[:] * np.random.default_rng(0).normal(1, 0.1, test.u.shape)
    metrics = Scorer(test, [predicted[:1], predicted[1:]]).metrics()
    reference = test.source.case.solve(test.y[:], 20)
    fine = bench_pde.prolong(predicted, 2, dimension=3)
    for norm in ("h1", "l2"):
        direct = bench_pde.mean_relative_error(fine, reference, norm, dimension=3)
        assert getattr(metrics, f"mr{norm}_ref") == pytest.approx(direct, rel=1e-6)
        on_the_grid = bench_pde.mean_relative_error(predicted, test.u[:], norm, dimension=3)
        assert getattr(metrics, f"mr{norm}") == pytest.approx(on_the_grid)


def test_the_levels_of_a_cube_sum_to_its_solution(tmp_path):
    train = generated(tmp_path, "threshold-3d-8", 10, 2).split("train")
    for galerkin in (False, True):
        parts = Samples(train, galerkin=galerkin).corrections([1])
        assert [part.shape for part in parts] == [(1, 6, 6, 6), (1, 11, 11, 11)]
        assert np.abs(bench_pde.recompose(parts, dimension=3) - train.u[[1]]).max() < 1e-9


def test_a_shard_of_cubes_is_plain_zarr_of_the_planned_size_and_can_be_removed(tmp_path):
    test = generated(tmp_path, "uniform-3d-3", 20, 2, 40).split("test")
    u, (shard,) = test.u[:], test.shards
    assert np.array_equal(xarray.open_zarr(shard.path, consolidated=False).u, u)
    assert json.loads((shard.path / "u/zarr.json").read_text())["dimension_names"][-1] == "x3"
    assert stored_bytes(tmp_path) == pytest.approx(shard.bytes, rel=0.03)
    remove_shard(shard.path)
    assert not shard.path.exists()


@pytest.mark.parametrize(
    ("misread", "words"),
    [
        (lambda u: u.transpose(0, 1, 3, 2), "axes in the order (1, 3, 2)"),
        (lambda u: u.transpose(0, 3, 2, 1), "transposed"),
        (lambda u: u[:, ::-1, :, ::-1], "flipped along x1 and x3"),
    ],
)
def test_predictions_with_their_axes_mixed_up_are_noticed(misread, words):
    truth = np.random.default_rng(0).normal(size=(6, 5, 5, 5))
    assert words in likely_mistakes(misread(truth), truth)["looks transposed or flipped"]


def test_a_cube_that_is_too_large_is_refused_before_any_field_is_evaluated(monkeypatch):
    monkeypatch.setattr(bench_pde.Case, "inputs", lambda *_: pytest.fail("evaluated"))
    with pytest.raises(UsageError, match=r"at most 640 cells .* 1280\. Use the suite cube"):
        bench_pde.run("full", "mean", "uniform-3d-10")
    monkeypatch.setattr(cube_limits, "usable_memory", lambda: 10**9)
    large = write("large.toml", 'extends = "cube"\ncells = 320\nreference_cells = 320')
    with pytest.raises(UsageError, match=r"320 cells needs about 5\.0 GB, but there are 1\.0 GB"):
        bench_pde.load_dataset("uniform-3d-10", suite=large)


def test_only_as_many_cubes_are_solved_at_once_as_fit_in_memory(tmp_path, monkeypatch):
    shards, used = generated(tmp_path, "uniform-3d-3", 40, 128, 160).split("test").shards, []
    monkeypatch.setattr("bench_pde.system.allowance.usable_memory", lambda: 3 * 10**9)
    monkeypatch.setattr(build, "map_in_threads", lambda _, __, threads: used.append(threads))
    build.build_shards(shards, 16)
    build.build_shards(shards, 16, builders=2)
    assert len(shards) == 16 and used == [4, 2]
    monkeypatch.setattr(build, "usable_memory", lambda: 3 * 10**9)
    larger = replace(shards[0].recipe, reference_cells=320)
    with pytest.raises(UsageError, match="too little memory: solving on 320 cells"):
        build.build_shards(larger.shards(1), 1)
