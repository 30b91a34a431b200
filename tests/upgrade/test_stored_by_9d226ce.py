"""Records of format 3, as commit 9d226ce wrote them, with their checkpoints."""

import shutil
from pathlib import Path

import bench_pde
from support import FIXTURES


def test_they_verify_load_and_stay_finished_with_unknown_statistics(cli):
    shutil.copytree(FIXTURES / "9d226ce", ".", dirs_exist_ok=True)
    assert "3 verified, 0 failed" in cli("verify board").out
    assert "0 to run, 3 finished" in cli("run --suite kept.toml --out board").out
    assert "unetseq" in Path("board/suite-kept.md").read_text()
    assert bench_pde.load_results("board")["mean_field_h1"].isna().all()
    assert bench_pde.load_model("board", "mean", "cookie-fixed-4")(y=[0] * 4).shape == (11, 11)
