"""Records 5, suite files 4 and imported data 3, as commit f4cd6cb stored them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from support import FIXTURES, is_kept, records


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "f4cd6cb", ".", dirs_exist_ok=True)


def test_rows_keep_every_field_and_a_model_gets_the_prices_that_it_lacks(cli):
    assert [*map(is_kept, Path("board/results").rglob("*.json"))] == [True, True]
    assert "2 verified, 0 failed" in cli("verify board --data-dir data").out
    out = cli("run --suite kept.toml --out board --data-dir data").out
    assert "0 to run, 2 finished" in out and "Measuring the cost of means for 1 row" in out
    prices = records("board")["obstacle-height-3", "polynomial-chaos", 0]["statistics"]["estimates"]
    assert [one["method"] for one in prices] == ["model-mc", "model-qmc", "model-mlmc"]


def test_imported_data_opens_with_its_further_field():
    where = {"suite": "pairs.toml", "data_dir": "data"}
    parts = [bench_pde.load_dataset("pairs", s, **where) for s in ("train", "validation", "test")]
    found = np.concatenate([part["source"] for part in parts])
    assert sorted(found.tolist()) == sorted(np.load("pairs.npz")["source"].tolist())
