"""Users' problems, with their data and records, as commit 1bfa7e0 stored them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from support import FIXTURES, chunks, records, skfem_solve, write

RUN = "run --suite kept.toml --out board --data-dir data --workers 1"


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "1bfa7e0-data", ".", dirs_exist_ok=True)
    # The method `reaction` of this problem is refused today.
    write("kept.toml", Path("kept.toml").read_text().replace('"reacting.py", ', ""))


@pytest.mark.parametrize("has_data", [True, False])
def test_a_job_whose_source_was_dropped_runs_again(cli, has_data):
    before = chunks("data") if has_data else shutil.rmtree("data/v1") or {}
    assert "1 to run" in cli(f"{RUN} --case helped-2").out
    assert before.items() < chunks("data").items()
    assert records("board")["helped-2", "mean", 0]["metrics"]["mrh1"] < 1e-6
    u = bench_pde.load_dataset("helped-2", suite="kept.toml", data_dir="data").u[0].values
    assert u == pytest.approx(skfem_solve(np.ones((11, 11)), 25), abs=1e-9)
