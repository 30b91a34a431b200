"""Problems in which more than kappa varies, through the models and the commands."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray

import bench_pde
from bench_pde import NotApplicable, UsageError
from bench_pde.models.predictions import checked_prediction
from bench_pde.runner.job.creation import create_model
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.plugins.built_in import builtin_files
from support import adapter, nodes, records, skfem_solve, tiny_suite, write

AQUIFER = """
import os
import numpy as np
from bench_pde import Equation, Problem

def grid(cells):
    return np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2, indexing="ij")

class Aquifer(Problem):
    standard_p = (4,)
    equation = Equation(boundary={"bottom": "no-flux", "top": "no-flux"})

    def coefficient(self, y, cells):
        return 2 + y[0] * grid(cells)[0]

    def source(self, y, cells):
        return np.pi * y[1] * (1 + grid(cells)[1])

    def boundary_values(self, y, cells):
        x1, x2 = grid(cells)
        return np.where((x1 > 0) & (x1 < 1), np.nan, 1 + y[2] * x1 * (1 + x2) / 2)

    def obstacle(self, y, cells):
        x1, x2 = grid(cells)
        return (6 + y[3]) * x1 * (1 - x1)
"""
LINEAR = AQUIFER.partition("    def obstacle")[0]
WHERE = "--suite smoke --problem aquifer.py --case aquifer-4"
NAMES = ("kappa", "source", "boundary_values", "obstacle")


def truth(y, cells=20):
    x1, x2 = nodes(cells)
    sides = {"left": 1, "right": 1 + y[2] * (1 + x2[0]) / 2, "bottom": "no-flux", "top": "no-flux"}
    psi = (6 + y[3]) * x1 * (1 - x1)
    return skfem_solve(2 + y[0] * x1, np.pi * y[1] * (1 + x2), psi, **sides)


def aquifer(text=AQUIFER):
    return bench_pde.get_case("aquifer-4", [write("aquifer.py", text)])


def test_data_and_floors_come_from_all_fields(cli):
    data = bench_pde.load_dataset(aquifer(), suite="smoke")
    assert all(data[name].dims == ("sample", "x1", "x2") for name in NAMES)
    assert (data.u == data.obstacle).any() and "psi(x; y)" in data.attrs["equation"]
    u, fine = (np.array([truth(y, cells) for y in data.y.values[:4]]) for cells in (20, 80))
    assert data.u[:4].values == pytest.approx(u, abs=1e-9)
    assert set(bench_pde.torch_dataset(aquifer(), suite="smoke")[0]) == {"y", "u", *NAMES}
    suite = tiny_suite("samples.test = 4")
    cli(f"run --suite {suite} --case aquifer.py --model multigrid --model mean")
    solver, mean = (records()["aquifer-4", name, 0] for name in ("multigrid", "mean"))
    floor = bench_pde.mean_relative_error(bench_pde.prolong(u, 2), fine)
    assert solver["floor"]["mrh1_ref"] == pytest.approx(floor, rel=1e-6)
    assert solver["metrics"]["mrh1"] < 1e-10 and solver["below_obstacle"] == 0
    predicted = bench_pde.load_model("runs", "mean", case="aquifer-4")(y=data.y[0].values)
    depths = (data.obstacle[:4].values - predicted).max((1, 2)) / np.abs(u).max((1, 2))
    assert mean["below_obstacle"] == pytest.approx(depths.max()) and depths.max() > 0
    assert "Below the obstacle" in Path("runs/index.html").read_text()
    cli("verify runs")
    cli(f"plot --suite {suite} --case aquifer.py --model mean --format png")


@pytest.mark.parametrize(
    ("text", "blind"),
    [(LINEAR, set()), (AQUIFER, {"fenics"})],
    ids=["linear", "obstacle"],
)
def test_every_built_in_reads_what_varies_or_is_not_applicable(fenics, text, blind):
    problem, refused = write("aquifer.py", text), set()
    for name in builtin_files("baselines"):
        (job,) = select_jobs(Request.of("smoke", name, problem))
        short = {"epochs": 1, "train_samples": 16, "validation_samples": 4, "coarse_cells": 10}
        changes = {key: value for key, value in short.items() if key in job.entry.options}
        job = replace(job, entry=replace(job.entry, options=job.entry.options | changes))
        try:
            model, test = create_model(job), job.data.split("test", 2)
        except NotApplicable:
            refused.add(name)
            continue
        if job.entry.track != "solver":
            model.fit(*job.samples())
        for weights in model.module.parameters() if hasattr(model, "module") else ():
            weights.data += 0.01 * torch.randn_like(weights)  # A last layer starts at zero.
        u = checked_prediction(model, inputs := test.inputs[:])
        if name in ("multigrid", "fenics"):
            assert u == pytest.approx(test.u[:], abs=1e-7)
        elif "fields" in model.inputs and name != "mean":
            for field, values in inputs.fields.items():
                other = replace(inputs, fields=inputs.fields | {field: values * 0.99})
                assert not np.array_equal(checked_prediction(model, other), u), (name, field)
    assert refused == {"multigrid-torch", "reduced-basis", "vcycle-net", *blind}


def test_a_model_that_would_misread_a_case_says_what_to_declare(cli):
    write("aquifer.py", AQUIFER)
    plain = adapter("plain").read_text()
    write("hybrid.py", plain.replace("stochastic = False", 'track, inputs = "hybrid", ("y",)'))
    write("deaf.py", plain.replace("stochastic = False", 'inputs = ("fields",)'))
    cli(f"run {WHERE} --model plain.py")
    cli("run --suite smoke --case obstacle-flat-10 --model plain.py --model hybrid.py")
    cli(f"run {WHERE} --model deaf.py", status=1)
    found = {key[:2]: record for key, record in records().items()}
    assert found["aquifer-4", "plain"]["status"] == "not applicable"
    assert "source or boundary_values or obstacle" in found["aquifer-4", "plain"]["note"]
    assert found["obstacle-flat-10", "plain"]["status"] == "ok"
    assert "assumes a linear equation" in found["obstacle-flat-10", "hybrid"]["note"]
    assert "y, kappa, source, boundary_values, obstacle" in found["aquifer-4", "deaf"]["error"]


@pytest.mark.parametrize("name", ["unet", "mlnet-compact"])
def test_a_loaded_model_takes_fields_or_y(cli, name):
    case = aquifer()
    cli(f"run {WHERE} --model {name}")
    model = bench_pde.load_model("runs", name, "aquifer-4")
    inputs = case.inputs([case.sample("test", k) for k in range(3)], 20)
    u = model(y=inputs.y)
    rim_only = inputs.fields["boundary_values"].copy()
    rim_only[:, 1:-1] = 7
    assert model(**inputs.fields | {"boundary_values": rim_only}) == pytest.approx(u)
    with pytest.raises(UsageError, match="reads source; give source="):
        model(kappa=inputs.kappa)
    with pytest.raises(UsageError, match="unknown field 'sorce'"):
        model(y=inputs.y, sorce=inputs.kappa)
    y = torch.tensor(inputs.y[0], requires_grad=True)
    model(y=y).sum().backward()
    steps = 1e-2 * np.eye(4)
    slopes = (model(y=inputs.y[0] + steps) - model(y=inputs.y[0] - steps)).sum((1, 2)) / 2e-2
    assert y.grad.numpy() == pytest.approx(slopes, abs=0.05 * np.abs(slopes).max())


def test_an_estimate_follows_all_fields():
    points = np.random.default_rng(0).uniform(-1, 1, (100, 4))
    values = [bench_pde.integral(truth(y, 8)) for y in (*points, *-points)]
    found = bench_pde.estimate(aquifer(), cells=8, tolerance=5e-3, workers=1)
    error = np.std(np.reshape(values, (2, -1)).mean(0)) / 10
    assert found.mean == pytest.approx(
        np.mean(values), abs=4 * np.hypot(error, found.standard_error)
    )


@pytest.mark.parametrize("line", ["np.pi * y[1]", "(6 + y[3])", "1 + y[2]"])
def test_data_is_made_anew_when_a_field_changes_unseen(monkeypatch, line):
    text = AQUIFER.replace(line, f"np.scale * {line}")
    for scale in (1.0, 1.01):
        monkeypatch.setattr(np, "scale", scale, raising=False)
        data = bench_pde.load_dataset(case := aquifer(text), suite="smoke")
        y = data.y[0].values
        expected = bench_pde.solve(case.coefficient(y, 20), **case.posed(20, y))
        assert data.u[0].values == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", ["npz", "nc", "mat"])
def test_an_export_is_imported_with_all_its_fields(cli, kind):
    write("aquifer.py", AQUIFER)
    cli(f"export {WHERE} --split train --to train.{kind}")
    assert "obstacle is 'obstacle'" in cli(f"import train.{kind} --name again").out
    source = bench_pde.load_dataset(aquifer(), "train", suite="smoke")
    again = bench_pde.load_dataset("again", suite="again.toml")
    (row,) = np.flatnonzero((source.y.values == again.y.values[0]).all(1))
    assert all(np.array_equal(again[name][0], source[name][row]) for name in (*NAMES, "u"))


def test_a_field_that_varies_is_never_dropped_unasked(cli):
    random = np.random.default_rng(0)
    kappa, rain, flux = random.uniform(1, 2, (3, 40, 9, 9))
    mask = np.broadcast_to(kappa[0], kappa.shape)
    np.savez("field.npz", kappa=kappa, u=rain, Rain=rain, flux=flux, mask=mask)
    assert "--field Rain" in cli("import field.npz --name wet", status=2).err
    assert "--ignore flux" in cli("import field.npz --name wet --field Rain", status=2).err
    assert "'Rain'" in cli("import field.npz --name wet --field rian", status=2).err
    cli("import field.npz --name wet --field Rain --ignore flux")
    data = bench_pde.load_dataset("wet", suite="wet.toml")
    assert set(data) == {"kappa", "Rain", "u"} and isinstance(data, xarray.Dataset)
    adapter("plain")
    cli("run --suite wet.toml --model unet --model plain.py --option epochs=30")
    found = {model: record for (_, model, _), record in records().items()}
    assert "does not read Rain" in found["plain"]["note"]
    model = bench_pde.load_model("runs", "unet", "wet")
    u = model(kappa=data.kappa.values, Rain=data.Rain.values)
    assert np.corrcoef(u.ravel(), data.u.values.ravel())[0, 1] > 0.5
    bench_pde.import_data(kappa=kappa, u=rain, fields={"Rain": rain}, name="wet")
    with pytest.raises(UsageError, match="cannot be called x1"):
        bench_pde.import_data(kappa=kappa, u=rain, fields={"x1": rain}, name="other")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("(6 + y[3]) * x1 * (1 - x1)", "2.0", "above u's value on the left side"),
        ("(6 + y[3])", "np.nan", "obstacle must be finite"),
        ("1 + y[2]", "np.nan", "boundary_values must be finite"),
        ("np.pi * y[1] * (1 + grid(cells)[1])", "np.ones((3, 3))", "source on 20 cells must have"),
        ("(6 + y[3])", "-np.random.default_rng().random()", "obstacle differs from one call"),
        ("(6 + y[3])", "-cells", "obstacle must be a function of y and x alone"),
        ("np.pi * y[1]", "cells * y[1]", "the source on"),
        ("source(self, y, cells)", "source(self, y)", r"source\(self, y, cells\)"),
        ("def obstacle", "def obstacles", r"obstacle\(self, y, cells\)"),
        ("def source", "def recharge", "Aquifer.recharge does not change what is solved"),
        ("0, 1 + y[2] * x1 * (1 + x2) / 2", "y[2] * (x2 == 0), 1", "vary only on the bottom side"),
        ("Equation(", "Equation(source=2, ", "sets source twice"),
    ],
)
def test_bad_problems_are_refused_by_name(old, new, cause):
    with pytest.raises(UsageError, match=cause):
        case = aquifer(AQUIFER.replace("np.nan, 1", "0, 1").replace(old, new))
        case.inputs([case.sample("test", 0)], 20)


def test_what_would_ignore_a_field_is_refused(cli):
    with pytest.raises(UsageError, match=r"depends on y; call posed\(cells, y\)"):
        aquifer().posed(20)
    assert "has an obstacle" in cli(f"run {WHERE} --solver fenics", status=2).err
