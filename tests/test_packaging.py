import subprocess
import sys
import zipfile
from pathlib import Path

from support import ROOT, records


def test_the_wheel_has_one_package_that_runs_outside_the_checkout():
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = Path("dist").glob("*.whl")
    zipfile.ZipFile(wheel).extractall("site")
    assert [path.name for path in Path("site").iterdir() if not path.suffix] == ["bench_pde"]
    line = "run --suite smoke --case uniform-10 --model mean --out ../runs"
    subprocess.run([sys.executable, "-m", "bench_pde", *line.split()], cwd="site", check=True)
    # A checkout would have named its commit.
    assert records()["uniform-10", "mean", 0]["environment"]["commit"] is None
    (summary,) = Path("site").rglob("public-summary.json")
    assert summary.parent == Path("site/bench_pde/bundled/leaderboard")
    assert summary.stat().st_size < 200_000
