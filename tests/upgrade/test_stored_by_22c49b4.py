"""A project as commit 22c49b4 left it: finished rows, a failed job and an interrupted one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from support import FIXTURES, chunks, is_kept, records, skfem_solve

RUN = "run --suite kept.toml --data-dir data --out board --workers 1"


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "22c49b4", ".", dirs_exist_ok=True)
    before = chunks("data")
    yield
    assert chunks("data") == before


@pytest.mark.parametrize("case", ["cookie-fixed-4", "tilted-2"])
def test_the_data_opens(case):
    for split in ("train", "validation", "test"):
        data = bench_pde.load_dataset(case, split, suite="kept.toml", data_dir="data")
        np.testing.assert_allclose(data.u, [skfem_solve(k) for k in data.kappa.values], rtol=2e-7)


def test_records_keep_every_field():
    paths = list(Path("board/results").rglob("*.json"))
    assert len(paths) == 10
    for path in paths:
        assert is_kept(path)


def test_checkpoints_verify_and_jobs_stay_finished(cli):
    before = records("board")
    assert "8 verified, 0 failed, 2 skipped" in cli("verify board --data-dir data").out
    assert "0 to run, 8 finished" in cli(RUN).out
    assert records("board") == before


def test_the_interrupted_job_resumes(cli):
    cli(f"{RUN} --case cookie-fixed-4 --model halted.py")
    # Of its 16 steps, it had taken ten, and saved all but the end of the second epoch's.
    assert 16 <= len(Path("steps").read_text()) <= 18
    # What that commit scored without an interruption.
    found = records("board")["cookie-fixed-4", "halted", 0]["metrics"]["mrh1"]
    assert found == pytest.approx(0.13998316958905618, rel=1e-5)


def test_the_training_of_the_failed_job_is_kept(cli):
    assert (
        "reuses its finished training"
        in cli(f"{RUN} --case cookie-fixed-4 --model unfinished.py", status=1).out
    )
    assert Path("fits").read_text() == "x"
