"""Files that each released version of a format stored still open, whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
import bench_pde.runner.runs  # Its modules must get the real solve_sample before a test patches it.
from bench_pde.data.suites import load_suite
from support import FIXTURES, is_kept, skfem_solve


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "v1", ".", dirs_exist_ok=True)
    monkeypatch.setattr("bench_pde.data.build.solve_sample", lambda *_: pytest.fail("rebuilt"))


def test_the_suite_file_opens():
    suite = load_suite("kept.toml")
    assert (suite.cells, suite.samples.train, suite.options["small"]["model"]) == (10, 8, "mlnet")


@pytest.mark.parametrize("split", ["train", "validation", "test"])
def test_the_data_opens_without_being_solved_again(split):
    data = bench_pde.load_dataset("cookie-fixed-4", split, suite="kept.toml", data_dir="data")
    expected = [skfem_solve(kappa) for kappa in data.kappa.values]
    np.testing.assert_allclose(data.u.values, expected, rtol=2e-7)


def test_records_keep_every_field():
    paths = list(Path("board/results").rglob("*.json"))
    assert len(paths) == 12
    for path in paths:
        assert is_kept(path)


def test_checkpoints_reproduce_their_records(cli):
    assert "11 verified, 0 failed, 1 skipped" in cli("verify board --data-dir data").out
    cli("leaderboard board")


def test_records_of_format_2_keep_every_field_and_verify(cli):
    shutil.copytree(FIXTURES / "v2", "v2")
    paths = list(Path("v2/board/results").rglob("*.json"))
    for path in paths:
        assert is_kept(path)
    # The user's adapter runs from its copy, with the file that it read.
    assert len(paths) == 4 and "4 verified" in cli("verify v2/board --data-dir v2/data").out
    assert load_suite("v2/kept.toml").transfers["finer"].factor == 2


def test_later_models_reload_and_their_jobs_stay_finished(cli):
    shutil.copytree(FIXTURES / "v2-models", "later")
    assert "6 verified" in cli("verify later/board --data-dir later/data").out
    plan = cli("run --suite later/kept.toml --out later/board --data-dir later/data --dry-run")
    assert "0 to run, 6 finished" in plan.out
