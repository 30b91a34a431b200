"""Records 8, a suite file 7 and imported data 3, as commit 9c7f1e9f stored them."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import bench_pde
from bench_pde.results.record import read_record
from support import FIXTURES, is_kept


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "9c7f1e9f", ".", dirs_exist_ok=True)


def test_records_keep_every_field_and_are_on_the_square():
    assert [*map(is_kept, Path("board/results").rglob("*.json"))] == [True] * 4
    assert bench_pde.load_results("board").dimension.tolist() == [2] * 4


def test_rows_verify_and_keep_their_figures_and_no_job_runs_again(cli):
    assert "3 verified, 0 failed" in cli("verify board --data-dir data --model mean").out
    run = "run --out board --data-dir data --dry-run --suite"
    assert "0 to run, 3 finished" in cli(run, "kept.toml").out
    assert "0 to run, 1 finished" in cli(run, "flow.toml", "--model", "mean").out
    earlier = pd.read_csv("board/all-rows.csv")
    cli("leaderboard board")
    pd.testing.assert_frame_equal(pd.read_csv("board/all-rows.csv")[earlier.columns], earlier)


def test_importing_the_same_samples_again_gives_the_same_hash(cli):
    earlier = Path("flow.toml").read_text()
    Path("flow.toml").unlink()
    cli("import flow.npz --name flow --data-dir new --validation-samples 2 --test-samples 2")
    assert 'hash = "eace863ba1344177"' in earlier and Path("flow.toml").read_text() == earlier


def test_a_record_that_is_moved_to_the_cube_does_not_verify(cli):
    path = Path("board/results/flow/flow/mean/seed-0.json")
    path.write_text(read_record(path).model_copy(update={"dimension": 3}).to_json())
    output = cli("verify board --data-dir data --case flow", status=1).out
    assert "it states 3 dimensions, but its case has 2" in output
