"""Everything works on imported data, and no model assumes what it does not have."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde import NotApplicable, UsageError, import_data
from bench_pde.runner.job.creation import create_model
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from support import records

SMALL = {"epochs": 1, "channels": 4, "width": 4, "modes": 4, "slices": 2, "layers": 1}


def samples(nodes, count=12, seed=0):
    """kappa has both signs, and u follows it up to its boundary."""
    kappa = np.random.default_rng(seed).normal(size=(count, nodes, nodes))
    return {"kappa": kappa, "u": 3 + np.linspace(0, 1, nodes) + kappa}


def test_a_run_its_board_and_its_model(cli):
    data = samples(16)
    import_data(data, name="mine")
    run = "run --suite mine.toml --model mean --model unet --option epochs=2 --workers 1"
    said = cli(f"{run} --model multigrid --model pod-nn").out
    assert (
        "not applicable: The model needs the operator" in said and "needs the parameters y" in said
    )
    train, test = (bench_pde.load_dataset("mine", s, suite="mine.toml") for s in ("train", "test"))
    found, mean = records(), train["u"].values.mean(0)
    quoted = np.linalg.norm(mean - test["u"].values) / np.linalg.norm(test["u"].values)
    assert found["mine", "mean", 0]["relative_l2"] == pytest.approx(quoted)
    assert found["mine", "pod-nn", 0]["status"] == "not applicable"
    page = Path("runs/README.md").read_text()
    assert "| Mean relative L² |" in page and "Cases at the H¹ floor" not in page
    assert "2 verified, 0 failed" in cli("verify runs").out
    cli("plot --suite mine.toml --case mine --model unet --format svg")
    cli("leaderboard runs --check")
    cli("check mine.toml")
    cli("export --suite mine.toml --case mine --to test.nc")
    u = bench_pde.load_model("runs", "unet", "mine")(kappa=test["kappa"].values)
    scores = bench_pde.evaluate(u, suite="mine.toml", case="mine")
    assert scores["relative_l2"] == pytest.approx(found["mine", "unet", 0]["relative_l2"], rel=1e-5)
    with pytest.raises(UsageError, match="wrong grid"):
        bench_pde.evaluate(u[:, 1:-1, 1:-1], suite="mine.toml", case="mine")

    with pytest.raises(UsageError, match="--replace"):
        import_data(samples(16, seed=1), name="mine")
    import_data(samples(16, seed=1), name="mine", replace=True)
    assert "1 to run" in cli("run --suite mine.toml --model mean").out
    assert "unet (epochs=2) (mine: other data)" in Path("runs/README.md").read_text()
    assert "2 verified, 0 failed" in cli("verify runs").out


def job_of(model, suite, **options):
    (job,) = select_jobs(Request.of(suite, model))
    small = {k: v for k, v in (SMALL | options).items() if k in job.entry.options}
    return replace(job, entry=replace(job.entry, options=job.entry.options | small))


@pytest.mark.parametrize("nodes", [16, 32, 85, 128, 211])
def test_networks_take_any_side_and_leave_the_boundary_free(nodes):
    data = samples(nodes, 5)
    suite = import_data(data, name="mine")
    names = ["fno", "tfno", "unet", "cno", "transolver", "deeponet", "pca-net", "unetseq-compact"]
    for name in names + ["unetseq", "uno", "mgno", "fno-compact"] * (nodes == 16):
        model = create_model(job := job_of(name, suite))
        model.fit(*job.samples())
        # The validation may have preferred the first weights, with which some predict the mean.
        for weights in model.module.parameters():
            weights.data += 0.01
        u = model.predict(np.zeros((2, 0)), data["kappa"][:2])
        assert u.shape == (2, nodes, nodes) and np.isfinite(u).all(), name
        sides = np.abs(u[0] - u[1])
        assert all(side.any() for side in (sides[0], sides[-1], sides[:, 0], sides[:, -1])), name


def test_a_model_is_not_applicable_only_where_the_data_lacks_what_it_needs():
    data = samples(17, 30)
    y = data["kappa"][:, :2, 0]
    full = import_data(kappa=np.exp(data["kappa"]), u=data["u"], y=y, name="whole")
    for name in ("polynomial-chaos", "pod-nn", "mlnet", "mlnet-compact"):
        options = {"fine_steps": 4, "coarse_cells": 8, "symmetric": True}
        model = create_model(job := job_of(name, full, **options))
        model.fit(*job.samples())
        u = model.predict(y[:2], np.exp(data["kappa"][:2]))
        assert 2 < u[:, 0].mean() < 5 and u[:, :, -1].mean() > u[:, :, 0].mean() + 0.3, name
    lacking = {
        "nested grids": ("mlnet", import_data(samples(16), name="odd")),
        "not positive": ("mlnet-compact", import_data(data, name="signed")),
        "parameters y": ("polynomial-chaos", "signed.toml"),
        "the operator": ("vcycle-net", full),
    }
    for message, (name, suite) in lacking.items():
        with pytest.raises(NotApplicable, match=message):
            create_model(job := job_of(name, suite)).fit(*job.samples())
