"""Records 6, suite files 5 and projected costs of posteriors, as commit 1bfa7e0 stored them."""

import shutil
from pathlib import Path

import pytest

from bench_pde.results.record import read_record
from support import FIXTURES, is_kept


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "1bfa7e0", ".", dirs_exist_ok=True)


def test_records_keep_every_field_and_their_jobs_stay_finished(cli):
    assert [*map(is_kept, Path("board/results").rglob("*.json"))] == [True] * 3
    assert "3 verified, 0 failed" in cli("verify board --data-dir data").out
    plan = cli("run --suite kept.toml --out board --data-dir data --dry-run").out
    assert "0 to run, 3 finished" in plan
    cli("leaderboard board")


def test_a_projected_cost_is_still_marked_as_projected():
    record = read_record(Path("board/results/kept/cookie-fixed-4/polynomial-chaos/seed-0.json"))
    (price,) = record.posteriors.prices
    assert (price.solves, price.is_projected, price.r_hat) == (3_676_000, True, 1.065)


def test_a_learning_curve_is_not_taken_for_the_validation_error():
    record = read_record(Path("board/results/kept/cookie-fixed-4/unet/seed-0.json"))
    assert record.history and record.validation_mrh1 is None
