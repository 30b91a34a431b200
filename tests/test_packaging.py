import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from support import ROOT, records


@pytest.mark.skipif(not shutil.which("setpriv") and os.geteuid() == 0, reason="root needs setpriv")
def test_the_wheel_has_one_package_that_runs_read_only_with_a_read_only_home():
    """One test for both, since each installation compiles the solver anew."""
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = Path("dist").glob("*.whl")
    zipfile.ZipFile(wheel).extractall("site")
    assert [path.name for path in Path("site").iterdir() if not path.suffix] == ["bench_pde"]
    (summary,) = Path("site").rglob("public-summary.json")
    assert summary.parent == Path("site/bench_pde/bundled/leaderboard")
    assert summary.stat().st_size < 200_000

    Path("home").mkdir()
    Path("tmp").mkdir()
    subprocess.run(["chmod", "-R", "a-w", "site", "home"], check=True)
    drop = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    places = {"HOME": "home", "PYTHONPATH": "site", "TMPDIR": "tmp"}
    environment = {name: str(Path(place).absolute()) for name, place in places.items()}
    line = "run --suite smoke --case uniform-10 --workers 1 --model mean"
    command = [
        *(drop if os.geteuid() == 0 else ()),
        sys.executable,
        "-m",
        "bench_pde",
        *line.split(),
    ]
    subprocess.run(command, env=environment | {"PATH": os.environ["PATH"]}, check=True)
    record = records()["uniform-10", "mean", 0]
    assert record["metrics"]["mrh1"] < 0.04 and not list(Path("site").rglob("__pycache__"))
    # A checkout would have named its commit.
    assert record["environment"]["commit"] is None
