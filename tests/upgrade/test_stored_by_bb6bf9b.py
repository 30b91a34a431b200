"""Records 3, suite files 2 and imported data 1, as commit bb6bf9b stored them."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.data.suites import load_suite
from support import FIXTURES, is_kept, records, write

RUN = "run --suite kept.toml --out board --data-dir data"
SAME_PYTHON = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a class is its bytecode")


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "bb6bf9b", ".", dirs_exist_ok=True)


def test_records_keep_every_field_and_suite_files_open():
    paths = list(Path("board/results").rglob("*.json"))
    assert len(paths) == 12 and all(map(is_kept, paths))
    assert load_suite("full.toml").samples == load_suite("full").samples


def test_imported_data_opens_whole():
    given, where = np.load("pairs.npz"), {"suite": "pairs.toml", "data_dir": "data"}
    parts = [bench_pde.load_dataset("pairs", s, **where) for s in ("train", "validation", "test")]
    for name in ("kappa", "u", "y"):
        np.testing.assert_array_equal(np.concatenate([part[name] for part in parts]), given[name])


@SAME_PYTHON
def test_every_record_verifies_with_the_meaning_that_its_code_had(cli):
    assert "12 verified, 0 failed" in cli("verify board --data-dir data").out
    for model, case in (("networks", "uniform-v1-3"), ("Halved", "cookie-fixed-4")):
        loaded = bench_pde.load_model("board", model, case, data_dir="data")
        assert loaded(y=np.zeros(loaded.case.p)).shape == (11, 11)


def test_finished_jobs_stay_finished(cli):
    write("kept.toml", Path("kept.toml").read_text().replace('"networks.py", ', ""))
    before = records("board")
    assert "0 to run, 6 finished" in cli(RUN).out and records("board") == before
    assert "0 to run" in cli("run --suite pairs.toml --model mean --out board --data-dir data").out


@SAME_PYTHON
def test_a_class_from_a_script_stays_finished():
    write("kept.toml", Path("kept.toml").read_text().replace('"networks.py", ', ""))
    assert "0 to run" in subprocess.check_output([sys.executable, "script.py"], text=True)


def test_a_training_from_tuning_is_scored_on_the_test_samples_without_another(cli):
    said = cli(f"{RUN} --case cookie-fixed-4 --model scaled.py --option factor=0.5").out
    assert "reuses its finished training" in said


def test_code_whose_names_mean_something_else_now_is_not_taken_for_finished(cli):
    said = cli(f"{RUN} --case waves-2 --model scaled.py --dry-run").out
    assert "1 to run" in said and "its kappa changed" in said
