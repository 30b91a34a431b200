"""Problems with an equation of their own, through the models and the commands."""

from dataclasses import replace

import numpy as np
import pytest
import xarray

import bench_pde
from bench_pde.runner.job.creation import create_model
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.plugins.built_in import builtin_files
from support import records, skfem_solve, write

HEADS = """
import numpy as np
from bench_pde import Equation
from bench_pde import Problem

class Heads(Problem):
    standard_p = (2,)
    affine = True
    equation = Equation(
        source=lambda cells: np.outer(np.linspace(0, 30, cells + 1), np.ones(cells + 1)),
        boundary={"left": 10.1, "bottom": 12, "right": "no-flux", "top": "no-flux"},
    )

    def coefficient(self, y, cells):
        x = np.linspace(0, 1, cells + 1)
        return 3 + y[0] * x[:, None] + y[1] * x
"""
SIDES = {"left": 10.1, "bottom": 12, "right": "no-flux", "top": "no-flux"}
SHORT = {"epochs": 1, "train_samples": 16, "validation_samples": 4, "symmetric": True}


def predicted_and_true(name, problem, **options):
    """Train a built-in briefly, and return its predictions of two test samples and their truth."""
    (job,) = select_jobs(Request.of("smoke", name, problem))
    changes = {k: v for k, v in SHORT.items() if k in job.entry.options} | options
    job = replace(job, entry=replace(job.entry, options=job.entry.options | changes))
    model, test = create_model(job), job.data.split("test", 2)
    if job.entry.track != "solver":
        model.fit(*job.samples())
    return model.predict(test.y[:], test.kappa[:]), test.u[:]


def test_every_built_in_keeps_the_fixed_sides_and_leaves_the_others_free(fenics):
    problem = write("heads.py", HEADS)
    for name in builtin_files("baselines"):
        u, truth = predicted_and_true(name, problem)
        # A coarse grid draws the corner between two values more widely.
        assert u[:, 0, 2:] == pytest.approx(10.1) and u[:, 2:, 0] == pytest.approx(12), name
        error = bench_pde.mean_relative_error(u - 11, truth - 11, "l2")
        exact = ("multigrid", "multigrid-torch", "fenics", "reduced-basis")
        assert error < (1e-4 if name in exact else 0.3), name
        # A model that follows its input at all must do so on the free sides too.
        differs = u[0] != u[1]
        assert differs.any() == differs[-1].any() == differs[:, -1].any(), name


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mlnet", {"normalisation": "paper", "epochs": 40}),
        ("unetseq", {"normalisation": "none", "epochs": 150, "learning_rate": 1e-2}),
    ],
)
def test_other_normalisations_keep_the_fixed_sides_and_beat_the_mean_on_the_others(name, options):
    # Without normalisation, a network learns only values of order 1 in so few steps.
    problem = write("heads.py", HEADS.replace("10.1", "-0.9").replace(": 12", ": 1"))
    u, truth = predicted_and_true(name, problem, **options)
    mean, _ = predicted_and_true("mean", problem)
    assert u[:, 0, 2:] == pytest.approx(-0.9) and u[:, 2:, 0] == pytest.approx(1)
    for nodes in (np.s_[:], np.s_[:, -1], np.s_[:, :, -1]):
        error, error_of_mean = (np.linalg.norm((x - truth)[nodes]) for x in (u, mean))
        assert error < error_of_mean / 2


def test_the_commands_follow_the_equation(cli):
    write("heads.py", HEADS)
    assert "has finite quantities" in cli("check heads.py").out
    where = "--suite smoke --problem heads.py --case heads-2"
    cli(f"run {where} --model multigrid")
    (record,) = records().values()
    assert record["metrics"]["mrh1"] < 1e-10 and record["cost"]["speedup"]
    cli(f"export {where} --to test.nc")
    cli(f"export {where} --to test.npz")
    data, arrays = xarray.load_dataset("test.nc"), np.load("test.npz")
    assert "no flux on the top" in data.attrs["equation"]
    assert np.array_equal(arrays["boundary"], data.boundary, equal_nan=True)
    assert np.isnan(arrays["boundary"][1:, 1:]).all() and arrays["boundary"][0, 0] == 11.05
    assert arrays["u"][0] == pytest.approx(
        skfem_solve(arrays["kappa"][0], arrays["source"], **SIDES)
    )
    np.save("inner.npy", arrays["u"][:, 1:-1, 1:-1])
    assert "wrong grid" in cli(f"score inner.npy {where} --name inner", status=2).err
    cli(f"plot {where} --format png")

    write("heads.py", HEADS.replace('"no-flux"', "3"))
    case = bench_pde.get_case("heads-2", ["heads.py"])
    u = bench_pde.load_dataset(case, suite="smoke").u.values
    assert bench_pde.evaluate(u[:, 1:-1, 1:-1], suite="smoke", case=case)["mrh1"] == 0


def test_a_source_of_the_wrong_shape_is_named(cli):
    write("heads.py", HEADS.replace("np.ones(cells + 1)", "np.ones(cells + 1))[1:, 1:] + (0"))
    assert "source has shape (20, 20)" in cli("check heads.py", status=1).out
    assert "source has shape" in cli("run --suite smoke --case heads.py", status=2).err


def test_an_equation_that_is_none_is_refused():
    start, end = HEADS.index("equation = "), HEADS.index("    def coefficient")
    write("old.py", f"{HEADS[:start]}equation = 'Darcy'\n{HEADS[end:]}")
    with pytest.raises(bench_pde.UsageError, match="equation must be a bench_pde"):
        bench_pde.get_case("old-2", ["old.py"])


@pytest.mark.parametrize("member", ["source = 5.0", "boundary = {'left': 1}"])
def test_a_member_that_poses_nothing_is_refused(member):
    start, end = HEADS.index("equation = "), HEADS.index("    def coefficient")
    write("old.py", f"{HEADS[:start]}{member}\n{HEADS[end:]}")
    message = rf"Heads.{member.split()[0]} does not.*write equation ="
    with pytest.raises(bench_pde.UsageError, match=message):
        bench_pde.get_case("old-2", ["old.py"])
