"""Records 4, suite files 3, footprints 2 and imported data 2, as commit b88b803 stored them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.results.directory import Results
from support import FIXTURES, is_kept, records


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "b88b803", ".", dirs_exist_ok=True)


def test_records_keep_every_field_and_say_which_may_be_random():
    paths = list(Path("board/results").rglob("*.json"))
    assert len(paths) == 8 and all(map(is_kept, paths))
    found, _ = Results(Path("board")).read_all()
    assert {record.model for record in found if record.stochastic} == {"fno", "scaled"}
    assert {record.model for record in found if record.cut_down} == {"fno", "few-modes"}


def test_rows_verify_and_stay_finished(cli):
    before = records("board")
    assert "8 verified, 0 failed" in cli("verify board --data-dir data").out
    assert "0 to run, 5 finished" in cli("run --suite kept.toml --out board --data-dir data").out
    assert records("board") == before


def test_imported_data_opens_whole():
    where = {"suite": "pairs.toml", "data_dir": "data"}
    parts = [bench_pde.load_dataset("pairs", s, **where) for s in ("train", "validation", "test")]
    found = np.concatenate([part["kappa"] for part in parts])
    assert sorted(found.tolist()) == sorted(np.load("pairs.npz")["kappa"].tolist())
