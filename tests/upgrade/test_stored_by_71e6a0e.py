"""Imported data of format 1 and suite files of format 2, as commit 71e6a0e wrote or read them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.data.suites import load_suite
from support import FIXTURES


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "71e6a0e", ".", dirs_exist_ok=True)


def test_imported_data_opens_whole():
    given, splits = np.load("pairs.npz"), ("train", "validation", "test")
    parts = [
        bench_pde.load_dataset("pairs", s, suite="pairs.toml", data_dir="data") for s in splits
    ]
    for name in ("kappa", "u"):
        np.testing.assert_array_equal(np.concatenate([part[name] for part in parts]), given[name])


def test_rows_verify_and_stay_finished_and_priced(cli):
    assert "3 verified, 0 failed" in cli("verify board --data-dir data").out
    for suite in ("pairs.toml --model mean", "priced.toml"):
        said = cli(f"run --suite {suite} --out board --data-dir data").out
        assert "0 to run" in said and "Running estimates" not in said
    assert "Monte Carlo" in Path("board/suite-priced.md").read_text()


def test_a_copy_of_its_built_in_suite_opens():
    assert load_suite("decay.toml").cases == ["uniform-100", "lognormal-100"]
