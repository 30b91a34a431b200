"""Records of format 7 and a suite file of format 6, as commit 2855e2d wrote or read them."""

import shutil
from pathlib import Path

import pytest

from support import FIXTURES, is_kept


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "2855e2d", ".", dirs_exist_ok=True)


def test_records_keep_every_field():
    paths = list(Path("board/results").rglob("*.json"))
    assert len(paths) == 4 and all(map(is_kept, paths))


def test_rows_verify_and_nothing_is_trained_or_measured_again(cli):
    assert "4 verified, 0 failed" in cli("verify board --data-dir data --trust").out
    output = cli("run --suite kept.toml --out board --data-dir data").out
    assert "0 to run, 4 finished" in output and "Measuring" not in output
    page = Path("board/suite-kept.md").read_text("utf-8")
    assert "finer" in page and "Monte Carlo" in page and "the solver, with its gradient" in page
