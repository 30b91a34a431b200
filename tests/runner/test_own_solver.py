"""Problems that bring their own solver."""

import json
import os
import runpy
import textwrap
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde import NotApplicable, UsageError
from bench_pde.data.convergence import require_converging
from bench_pde.data.hidden_parameters import has_hidden_parameters
from bench_pde.data.solver_processes import call_helper
from bench_pde.data.suites import load_suite
from bench_pde.models.entries import find_entry
from bench_pde.study_tools.approximations import surrogate
from bench_pde.system.allowance import physical_cores
from support import ROOT

SUITE = """
extends = "smoke"
cells = 10
reference_cells = 20
cases = ["{case}"]
models = ["multigrid", "coarse-fe", "mean"]
samples = {{ train = {train}, validation = 4, test = 4 }}
"""
HEAD = """
import os, subprocess, sys
import numpy as np
import bench_pde

def bump(cells):
    x = np.arange(cells + 1) / cells
    return np.outer(x * (1 - x), x * (1 - x))

class Own(bench_pde.Problem):
    standard_p = (2,)
"""


def problem(solve="return bump(cells) * (2 + y[0])", members="", name="own"):
    """Write a problem with this body of `solve`, and a suite for it. Return the problem's file."""
    body = "def solve(self, y, cells):\n" + textwrap.indent(textwrap.dedent(solve), "    ")
    text = HEAD + textwrap.indent(f"{textwrap.dedent(members)}\n{body}\n", "    ")
    Path(f"{name}.py").write_text(text)
    Path(f"{name}.toml").write_text(SUITE.format(case=f"{name}.py", train=24))
    return f"{name}.py"


def case_of(*arguments, **keywords):
    return bench_pde.get_case("own-2", [problem(*arguments, **keywords)])


def stored_u(split="train"):
    return bench_pde.load_dataset("own.py", split, suite="own.toml", data_dir="data").u.values


def test_a_solve_that_calls_ours_gives_the_data_and_scores_of_the_built_in_case():
    members = """
        equation = bench_pde.Equation()
        def coefficient(self, y, cells):
            return 1 + bench_pde.sine_field(y, cells)
    """
    problem("return bench_pde.solve(self.coefficient(y, cells))", members, "uniform")
    Path("ours.toml").write_text(SUITE.format(case="uniform-2", train=24))
    models = ["mean", "polynomial-chaos"]
    own = bench_pde.run("uniform.toml", [*models, "own-solver"], out="own").set_index("model")
    ours = bench_pde.run("ours.toml", [*models, "multigrid"], out="ours").set_index("model")
    errors = ["mrh1", "mrl2", "mrh1_ref", "mrl2_ref"]
    assert own.loc[models, errors].values == pytest.approx(ours.loc[models, errors].values, 1e-6)
    floors = own.loc["own-solver", errors[2:]], ours.loc["multigrid", errors[2:]]
    assert floors[0].values == pytest.approx(floors[1].values, 1e-7)
    first = bench_pde.load_dataset("uniform.py", suite="uniform.toml")
    second = bench_pde.load_dataset("uniform-2", suite="ours.toml")
    assert np.array_equal(first.y, second.y) and np.allclose(first.u, second.u, 0, 1e-12)
    # A network gets the same inputs and boundary values for both.
    cases = bench_pde.get_case("uniform-2", ["uniform.py"]), bench_pde.get_case("uniform-2")
    assert len({(case.varying, case.boundary, case.needs_float64(10)) for case in cases}) == 1
    assert "own solver" in Path("own/README.md").read_text()
    assert "own solver" not in Path("ours/README.md").read_text()


def test_a_problem_with_named_fields_works_in_every_command(cli):
    members = """
        def fields(self, y, cells):
            return {"height": y[0], "tilt": y[1] * np.mgrid[: cells + 1, : cells + 1][0] / cells}
    """
    problem("return 1 + bump(cells) * (2 + y[0] + self.fields(y, cells)['tilt'])", members)
    with Path("own.toml").open("a") as file:
        file.write("[transfers.finer]\nfactor = 2\n")
    cli("check own.py")
    cli("run --suite own.toml")
    table = bench_pde.load_results("runs").set_index("model")
    assert set(table.index) == {"mean", "own-solver", "own-solver-coarse"}
    assert table.mrh1["own-solver"] == 0 < table.mrh1["own-solver-coarse"]
    record = json.loads(next(Path("runs/results").rglob("own-solver/*.json")).read_text())
    assert record["own_solver"] and record["transfers"]["finer"]["metrics"]["mrh1"] == 0
    verdicts = cli("verify runs --problem own.py").out
    assert "3 verified" in verdicts and "stored copy" not in verdicts
    cli("plot --suite own.toml --case own-2 --format png")
    path = bench_pde.export("own.npz", suite="own.toml", case="own-2")
    assert set(np.load(path)) == {"y", "height", "tilt", "u"}

    model = bench_pde.load_model("runs", "mean", "own-2")
    assert model(y=np.zeros(2)).shape == (11, 11)
    with pytest.raises(UsageError, match="unknown field 'kappa'"):
        model(y=np.zeros(2), kappa=np.ones((11, 11)))
    # The integral of the bump's interpolant is the trapezoidal rule, and y has the mean 0.
    exact = 1 + 2 * ((1 - 1 / 10**2) / 6) ** 2
    estimate = bench_pde.estimate("own.py", cells=10, tolerance=2e-3, workers=1)
    assert abs(estimate.mean - exact) < 4 * estimate.standard_error
    with pytest.raises(UsageError, match="nan"):
        bench_pde.estimate("own.py", lambda u, kappa: (u * kappa).sum(), cells=10)

    solver, y = bench_pde.load_model("runs", "own-solver", "own-2"), np.array([0.5, 0.2])
    assert np.array_equal(solver(y=y, height=0.5), solver(y=y))
    with pytest.raises(UsageError, match="does not read height"):
        solver(y=y, height=0)
    inputs = solver.case.inputs([y], 10)
    u = surrogate(solver.case, solver, 10, None).solutions(solver.case, inputs)
    assert np.array_equal(u[0], solver(y=y))

    Path("own.py").write_text(Path("own.py").read_text().replace("(2 + y[0]", "(3 + y[0]"))
    assert "holds for the stored copy" in cli("verify runs --problem own.py --model mean").out
    assert (
        "another version" in cli("plot --suite own.toml --case own.py --model mean", status=2).err
    )


JACOBI = """
    u = np.zeros((cells + 1, cells + 1))
    for _ in range(600):
        around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        u[1:-1, 1:-1] = (around + (2 + y[0]) / cells**2) / 4
    return u
"""


def test_a_solver_that_converges_only_on_small_grids_is_refused_before_any_data_is_stored():
    problem(JACOBI)
    Path("own.toml").write_text(Path("own.toml").read_text().replace("= 20", "= 80"))
    for call in (
        partial(bench_pde.run, "own.toml", "mean", data_dir="data"),
        partial(stored_u, "test"),
        partial(bench_pde.estimate, "own.py", cells=80),
    ):
        with pytest.raises(UsageError, match="own-2 does not converge on the grid of 80 cells"):
            call()
    assert not list(Path("data").glob("v1/*/*/*.json"))


@pytest.mark.parametrize(
    "profile",
    [
        "x - (1 + 1e3 / cells) ** (cells * (x - 1))",  # Upwinding, with a thin boundary layer.
        "1 + x + 9 * np.exp(-((x - 41 / 80) ** 2) * 1e5)",  # A peak that 40 cells miss.
    ],
)
def test_a_solver_whose_large_error_falls_is_accepted(profile):
    case = case_of(f"""
        x = np.arange(cells + 1) / cells
        return np.outer({profile}, x * (1 - x)) * (2 + y[0])
    """)
    require_converging(case, 80)
    coarse, fine = (case.solve(np.zeros(2), cells) for cells in (40, 80))
    assert np.abs(bench_pde.prolong(coarse) - fine).max() > 0.02 * fine.max()


def test_a_network_transfers_to_the_same_fields_in_another_order():
    cases = [
        bench_pde.get_case(f"{name}-2", [problem(members=members, name=name)])
        for name, members in {
            "first": "def fields(self, y, cells): return {'a': y[0], 'b': y[1]}",
            "second": "def fields(self, y, cells): return {'b': y[1], 'a': y[0]}",
        }.items()
    ]
    model = find_entry(load_suite("smoke"), "unet").create(bench_pde.Task(cases[0], 20))
    moved = model.transferred(bench_pde.Task(cases[1], 20))
    first, second = (case.inputs([[0.9, -0.4]], 20).arrays for case in cases)
    assert np.array_equal(moved.predict(**second), model.predict(**first))


@pytest.mark.parametrize(
    ("solve", "members", "message"),
    [
        ("return bump(cells)[1:-1, 1:-1]", "", r"shape \(21, 21\), not \(19, 19\)"),
        ("return np.where(bump(cells) > 0, y[0], np.nan)", "", "NaN"),
        ("return np.ma.masked_equal(bump(cells) * y[0], 0)", "", "masked"),
        ("return bump(cells) * (y[0] + np.random.rand())", "", "other values on a second call"),
        ("return bump(cells) * (y[0] + os.getpid())", "", "other values in a new process"),
        ("return bump(cells) * (2 + y[0]) * cells", "", "do not converge"),
        (
            "return 9 * bump(cells) + bump(cells) * y[0] * (-1) ** cells.bit_length()",
            "",
            "converge",
        ),
        ("return bump(cells)", "", "same u"),
        ("return y[0]", "def source(self, y, cells): return self.solve(y, cells)", "a helper"),
        ("return bump(cells) + y[0]", "equation = bench_pde.Equation()", "boundary values"),
        ("os.abort()", "", "train sample 0 .* crashes: .* signal 6"),
        ("return bump(cells) * y[0]", "def fields(self, y, cells): return {'u': 1}", "is taken"),
        (
            "return bump(cells) * y[0]",
            "def fields(self, y, cells): return {'kappa': 0}",
            "positive",
        ),
        ("return bump(cells) * y[0]", "def reaction(self, y, cells): return 1", "is not used"),
    ],
)
def test_a_faulty_solver_is_refused_by_name(solve, members, message):
    with pytest.raises(UsageError, match=message):
        case_of(solve, members)


def test_fields_need_a_solver():
    text = HEAD + "    def fields(self, y, cells): return {}\n"
    Path("own.py").write_text(text + "    def source(self, y, cells): return y[0]\n")
    with pytest.raises(UsageError, match="must define solve"):
        bench_pde.get_case("own-2", ["own.py"])


def test_no_model_is_created_for_an_equation_that_it_would_misread():
    case = case_of(members="def coefficient(self, y, cells): return 2 + y[0] * bump(cells)")
    task, suite = bench_pde.Task(case, 20), load_suite("smoke")
    for name in ("multigrid", "coarse-fe", "multigrid-torch", "reduced-basis", "vcycle-net"):
        with pytest.raises(NotApplicable, match="assumes the Darcy equation"):
            find_entry(suite, name).create(task)
    for read in (lambda: task.posed, lambda: case.equation, lambda: case.posed(20)):
        with pytest.raises(NotApplicable, match="needs the Darcy equation"):
            read()
    assert not case.is_symmetric and not any(case.boundary.fixed)


@pytest.mark.parametrize(
    ("field", "factor", "is_hidden"),
    [
        ("y[0]", "y[0] + y[1]", True),
        ("y[0] + y[1] ** 2 * bump(cells)", "y[0] + y[1]", True),
        ("np.exp(y[0] + y[1])", "y[0] - y[1]", True),
        ("np.exp(y[0] + y[1])", "y[0] + y[1]", False),
        ("y[0]", "y[0] + (y[1] > 0.8)", True),
        ("y[0]", "y[0] + (y[1] < -0.8)", True),
        ("y[0]", "y[0]", False),
        ("(bump(cells) > 0.03 + 0.01 * y[0]) + y[1]", "y[0] + y[1]", False),
    ],
)
def test_a_part_of_y_that_the_fields_do_not_show_is_found(field, factor, is_hidden):
    members = f"def fields(self, y, cells): return {{'a': {field}}}"
    case = case_of(f"return bump(cells) * (3 + {factor})", members)
    assert has_hidden_parameters(case, 20) == is_hidden


def test_only_a_model_that_reads_no_y_is_kept_from_hidden_parameters():
    Path("blind.py").write_text(
        "import bench_pde\nclass Blind(bench_pde.Baseline):\n"
        "    def predict(self, y, kappa): return kappa"
    )
    problem()
    table = bench_pde.run("own.toml", ["blind.py", "mean"]).set_index("model")
    assert table.status.to_dict() == {"blind": "not applicable", "mean": "ok"}


def test_a_crash_names_its_sample_and_finished_data_stays():
    bad = case_of().sample("train", 20)[0]
    problem(f"""
        if y[0] == {float(bad)!r} and os.path.exists("fragile"):
            os.abort()
        return bump(cells) * (2 + y[0])
    """)
    Path("fragile").touch()
    with pytest.raises(UsageError, match=r"train sample 20 cannot be solved: .* crashes"):
        bench_pde.run("own.toml", "mean", workers=1, data_dir="data")
    kept = {path: path.stat().st_mtime_ns for path in Path("data/v1").glob("*/train*/*.json")}
    Path("fragile").unlink()
    assert len(kept) == 2 and len(stored_u()) == 24
    assert all(path.stat().st_mtime_ns == time for path, time in kept.items())


@pytest.mark.parametrize("grids", ["True", "cells == 10"])
def test_data_is_solved_again_if_the_solver_changes_from_outside(grids):
    problem(f"return bump(cells) * (2 + y[0]) * (float(os.readlink('gain')) if {grids} else 1)")
    Path("gain").symlink_to("1")
    before = stored_u()
    Path("gain").unlink()
    Path("gain").symlink_to("1.001")
    assert stored_u() == pytest.approx(1.001 * before, 1e-6)


def test_the_reference_is_solved_again_if_only_the_file_of_its_grid_changes():
    for cells in (10, 20, 40):
        Path(f"gain{cells}").write_text("1")
    problem("return bump(cells) * (2 + y[0]) * float(open(f'gain{cells}').read())")
    Path("own.toml").write_text(Path("own.toml").read_text().replace("= 20", "= 80"))
    Path("gain80").write_text("1")
    stored_u("test")
    Path("gain80").write_text("1.1")
    stored_u("test")
    assert len(list(Path("data/v1").glob("*/test*"))) == 2


def test_only_one_stored_sample_is_solved_again_to_confirm_the_data(tmp_path):
    problem(f"""
        with open({str(tmp_path / "log")!r}, "a") as log:
            print(cells, file=log)
        return bump(cells) * (2 + y[0])
    """)
    stored_u(), stored_u("test")
    Path("log").write_text("")
    stored_u()
    assert Path("log").read_text().split().count("10") == 1


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux pins processes")
def test_a_process_that_the_solver_starts_stays_on_the_solvers_core():
    case = case_of("""
        if cells > 5:
            return bump(cells) * (2 + y[0])
        code = "import os; print(len(os.sched_getaffinity(0)), os.environ['OMP_NUM_THREADS'])"
        cores, threads = subprocess.check_output([sys.executable, "-c", code]).split()
        return np.diag([int(cores), int(threads), 0.0])
    """)
    cores, threads, _ = np.diag(case.solve(np.zeros(2), 2))
    assert threads == 1 and cores <= max(map(len, physical_cores()))


def test_a_posterior_and_a_mean_need_only_the_grids_that_the_solver_supports():
    case = case_of("""
        assert cells % 2 == 0
        return 16 * bump(cells) * y[0] + y[1]
    """)
    estimate = bench_pde.estimate(case, cells=10, absolute_tolerance=0.1, workers=1)
    assert abs(estimate.mean) < 4 * estimate.standard_error
    points, values = [[0.5, 0.5], [0, 0]], [0.3 + 0.2, 0.2]
    # Within a helper, thousands of tiny solves need no messages between processes.
    options = {"cells": 2, "effective_samples": 50, "workers": 1}
    posterior = call_helper(partial(bench_pde.infer, case, points, values, 0.1, **options))
    assert posterior.y.mean(0) == pytest.approx([0.3, 0.2], abs=0.06)


def test_a_solver_that_caches_its_results_is_timed_on_new_parameters():
    case = case_of("return bump(cells) * (2 + y[0]) + (cells == 4) * hash(y.tobytes()) % 1009")
    solve, inputs = case.pde.settings(4, threads=2).full.solve, case.inputs([[0.3, 0.4]] * 3, 4)
    assert not np.array_equal(solve(inputs), solve(inputs))


def test_a_dask_worker_builds_the_same_data():
    from distributed import LocalCluster

    problem()
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", dashboard_address=None) as dask:
        table = bench_pde.run("own.toml", "mean", scheduler=dask.scheduler_address, data_dir="data")
    case = bench_pde.get_case("own-2", ["own.py"])
    assert table.status.tolist() == ["ok"]
    assert stored_u()[17] == pytest.approx(case.solve(case.sample("train", 17), 10), 1e-6)


def example(name):
    members = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    return next(x() for x in members.values() if bench_pde.Problem in getattr(x, "__bases__", ()))


def test_the_anisotropic_example_agrees_with_finite_differences():
    rock, y, cells = example("anisotropic"), np.linspace(-0.9, 0.8, 8), 64
    u, k = rock.solve(y, cells), rock.fields(y, cells)
    d1, d2 = np.gradient(u, 1 / cells)
    flux = k["k11"] * d1 + k["k12"] * d2, k["k12"] * d1 + k["k22"] * d2
    divergence = sum(np.gradient(flux[axis], 1 / cells, axis=axis) for axis in range(2))
    assert np.abs(divergence + 1)[12:-12, 12:-12].max() < 0.03


def test_the_nonlinear_example_agrees_with_kirchhoffs_transform():
    """w = u + u^3 / 3 solves the linear equation."""
    plate, y, errors = example("nonlinear"), np.linspace(-0.9, 0.8, 9), []
    for cells in (20, 40):
        u, w = plate.solve(y, cells), bench_pde.solve(plate.coefficient(y, cells), source=20)
        errors.append(np.abs(u + u**3 / 3 - w).max() / w.max())
    assert u.max() > 0.8 and errors[1] < 4e-3 and errors[0] / errors[1] > 3


def test_the_l_shaped_example_agrees_with_scikit_fem_on_a_mesh_of_the_l():
    import skfem
    from skfem.helpers import dot, grad

    shape, y, x = example("l_shape"), np.linspace(-0.9, 0.8, 9), np.linspace(0, 1, 17)
    square = skfem.MeshTri.init_tensor(x, x)
    mesh = square.restrict(lambda centre: centre.min(0) < 0.5)
    nodes, basis = tuple(np.rint(16 * mesh.p).astype(int)), skfem.Basis(mesh, skfem.ElementTriP1())
    kappa = shape.fields(y, 16)["kappa"][nodes]
    matrix = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v))).assemble(
        basis, k=kappa
    )
    load = skfem.LinearForm(lambda v, _: v).assemble(basis)
    expected = np.zeros((17, 17))
    expected[nodes] = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))
    assert np.allclose(shape.solve(y, 16), expected, 0, 1e-13)


@pytest.mark.parametrize("name", ["anisotropic", "nonlinear", "l_shape"])
def test_the_examples_pass_the_check(cli, name):
    cli("check", ROOT / "examples" / f"{name}.py")
