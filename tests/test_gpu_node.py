import os
import subprocess
import sys
from pathlib import Path

from support import ROOT, records


def test_the_script_for_gpu_nodes_leaves_an_archive_whose_records_join_a_board(cli):
    Path("wheels").mkdir()
    small = {"DEVICE": "cpu", "SUITE": "smoke", "CHECK": "fno", "BENCH": "SolveInTorch.*cpu"}
    environment = os.environ | small | {"PYTHON": sys.executable, "MINUTES": "60"}
    command = [ROOT / "gpu-node", "wheels"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    subprocess.run(["tar", "-xzf", "gpu-node.tar.gz"], check=True)
    assert "ok      fno on cpu agrees" in Path("gpu-node/check.log").read_text()
    assert "SolveInTorch.time_solve" in Path("gpu-node/asv.log").read_text()
    assert "Added 3 records" in cli("leaderboard board --add gpu-node/runs").out
    assert all(record["shortened"] for record in records("board").values())
    assert subprocess.run(command, env=environment, capture_output=True).returncode == 2
