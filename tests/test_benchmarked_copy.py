"""The benchmarks measure the copy of bench_pde under whose commit asv stores the results."""

import os
import shutil
import subprocess
import sys

from support import ROOT

CONFIGURATION = '{"version": 1, "repo": ".", "environment_type": "existing"}'
BENCHMARK = """
import subprocess, sys
import bench_pde

def track_copy():
    subprocess.run([sys.executable, "-P", "-c", "from bench_pde import MARK"], check=True)
    return bench_pde.MARK
"""


def test_python_same_measures_the_checkout_and_not_the_installed_copy(tmp_path):
    for folder in ("bench_pde", "benchmarks"):
        (tmp_path / folder).mkdir()
    (tmp_path / "bench_pde/__init__.py").write_text("MARK = 4711")
    shutil.copy(ROOT / "benchmarks/__init__.py", tmp_path / "benchmarks")
    (tmp_path / "benchmarks/which.py").write_text(BENCHMARK)
    (tmp_path / "asv.conf.json").write_text(CONFIGURATION)
    for arguments in (["machine", "--yes"], ["run", "--python=same", "--quick", "--show-stderr"]):
        result = subprocess.run(
            [sys.executable, "-P", "-m", "asv", *arguments],
            cwd=tmp_path,
            env=os.environ | {"HOME": str(tmp_path)},
            capture_output=True,
            text=True,
            check=False,
        )
        assert result.returncode == 0, result.stdout + result.stderr
    assert "4711" in result.stdout
