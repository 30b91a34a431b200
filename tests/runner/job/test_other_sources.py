"""A job takes its data from any source, and record format 3 holds what such data has."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.report.pages import render_pages
from bench_pde.results.directory import Results
from bench_pde.runner.local_pool import execute
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.processes import SILENT
from support import InMemory, made_up


def test_a_job_scores_data_that_has_no_reference_and_no_solver(cli):
    (job,) = select_jobs(Request.of("smoke", "mean", "uniform-10", data_dir="data"))
    u = 1 + np.random.default_rng(0).random((12, 21, 21))
    protocol = job.protocol.model_copy(update={"reference_cells": None, "solver": None})
    data = InMemory(case=job.case, cells=20, u=u)
    record = execute(replace(job, suite="mine", protocol=protocol, data=data), SILENT)
    mean = np.broadcast_to(u.mean(0), u.shape)
    expected = {f"mr{norm}": bench_pde.mean_relative_error(mean, u, norm) for norm in ("h1", "l2")}
    assert record.metrics.known() == pytest.approx(expected)
    assert (record.floor, record.cost.solve_seconds, record.solver_curve) == (None, None, [])
    assert not Path("data").exists()
    cli("leaderboard runs")
    assert "with no reference" in Path("runs/suite-mine.md").read_text()
    assert bench_pde.load_results().mrh1_ref.isna().all()


def test_every_field_of_a_record_survives_the_disk():
    errors = {"h1": 0.1, "l2": 0.01}
    quantity = {"mean": -1, "variance": 2, "bias": -0.1, "error_variance": 0.1}
    estimate = {"quantity": "flux", "method": "mlmc", "tolerance": 1e-3, "solves": 9}
    record = made_up(
        "a",
        0.1,
        generation={"name": "a" * 16, "kappa": [1, -2, 3], "turn": 2},
        relative_l2=0.2,
        timing={"solves": [1, 2, 3], "rival": "one iteration", "rounds": 9, "is_steady": False},
        divergence={"step": 8, "scored_step": 6},
        statistics={
            "mean_field": errors,
            "variance_field": errors,
            "quantities": {"flux": quantity},
            "estimates": [estimate | {"is_projected": True}],
        },
        varied=["learning_rate"],
        card="A model.",
    )
    Results(Path("runs")).save(record)
    assert Results(Path("runs")).read_all() == ([record], [])


def test_a_board_leaves_validation_scores_out_and_shows_what_is_not_applicable():
    tuned = made_up("tuned", 0.1).model_copy(update={"split": "validation"})
    unfit = made_up("unfit", 0.1, status="not applicable", metrics=None)
    page = render_pages([made_up("a", 0.1), tuned, unfit], with_pictures=False)["suite-toy.md"]
    assert "tuned" not in page and "unfit (a-1: not applicable)" in page.replace("&#58;", ":")
