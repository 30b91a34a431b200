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


def test_records_verify_with_the_meaning_that_their_problems_had(cli):
    assert "4 verified, 0 failed, 1 skipped" in cli("verify board --data-dir data").out
    given = "--problem helped.py --problem reacting.py --case helped-2 --case reacting-2"
    assert "2 verified, 0 failed" in cli(f"verify board --data-dir elsewhere {given}").out


@pytest.mark.parametrize("has_data", [True, False])
def test_a_job_whose_source_was_dropped_runs_again(cli, has_data):
    before = chunks("data") if has_data else shutil.rmtree("data/v1") or {}
    assert "1 to run" in cli(f"{RUN} --case helped-2").out
    assert before.items() < chunks("data").items()
    assert records("board")["helped-2", "mean", 0]["metrics"]["mrh1"] < 1e-6
    u = bench_pde.load_dataset("helped-2", suite="kept.toml", data_dir="data").u[0].values
    assert u == pytest.approx(skfem_solve(np.ones((11, 11)), 25), abs=1e-9)


def test_only_the_job_whose_training_data_had_too_few_digits_runs_again(cli):
    before = chunks("data")
    assert "0 to run, 1 finished" in cli(f"{RUN} --case heads-2").out
    assert chunks("data") == before
    assert "1 to run" in cli(f"{RUN} --case pressure-2").out
    assert before.items() < chunks("data").items()
    data = bench_pde.load_dataset("pressure-2", "train", suite="kept.toml", data_dir="data")
    truth = [skfem_solve(kappa) for kappa in data.kappa.values]
    assert data.u.values - 101325 == pytest.approx(np.array(truth), abs=1e-9)


def test_solutions_that_a_contact_load_had_spoilt_are_solved_again():
    data = bench_pde.load_dataset("pressed-2", suite="kept.toml", data_dir="data")
    truth = skfem_solve(data.kappa[0].values, data.source.values, data.obstacle.values)
    assert data.u[0].values == pytest.approx(truth, abs=1e-9)
