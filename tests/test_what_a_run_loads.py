"""A plain run loads the core, and none of the features around it."""

import os
import subprocess
import sys
from pathlib import Path

from support import ROOT

# Python runs this in each new interpreter, and forked processes inherit its hook.
LOG_IMPORTS = """
import os, sys

def log(event, arguments):
    if event == "exec":
        with open(os.environ["LOADED_FILES"], "a") as file:
            print(getattr(arguments[0], "co_filename", ""), file=file)

sys.addaudithook(log)
"""
# For each feature, the parts of the paths of its modules.
FEATURES = {
    "the studies": ["studies/", "study_tools/"],
    "networks": ["nn/"],
    "other solvers": ["fenics", "solver/obstacle", "solver/algebraic", "projection"],
    "three dimensions": ["cube"],
    "imported data": ["exchange/", "data/arrays/", "data/imported"],
    "users' problems": ["data/own_solver", "data/problem_checks", "data/problem_members"],
    "users' code": ["plugins/classes", "plugins/copies", "plugins/private", "likely_mistakes"],
    "watching": ["plugins/watching/", "plugins/checksums"],
    "earlier releases": ["upgrade/records", "upgrade/code"],
    "other commands": ["cli/board", "cli/exchange", "cli/listing", "runner/checks/"],
    "GPUs and clusters": ["gpu_queue", "dask_pool"],
}
# The limit is a little above today's count, so that a feature which joins the core shows here.
MOST_LINES = 20_700


def test_a_run_of_the_mean_loads_no_optional_feature_in_any_process(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(LOG_IMPORTS)
    log, package = tmp_path / "loaded.txt", ROOT / "bench_pde"
    paths = os.pathsep.join([str(tmp_path), str(ROOT)])
    words = "-m bench_pde run --suite smoke --case uniform-10 --model mean --data-dir data"
    environment = os.environ | {"PYTHONPATH": paths, "LOADED_FILES": str(log)}
    subprocess.run([sys.executable, *words.split()], env=environment, check=True)

    files = {Path(line) for line in log.read_text().splitlines() if line.endswith(".py")}
    loaded = sorted(
        file.relative_to(package).as_posix() for file in files if package in file.parents
    )
    assert {"cli/app.py", "system/fork_server.py", "scoring/scorer.py"} <= set(loaded)
    for feature, parts in FEATURES.items():
        assert [name for name in loaded if any(part in name for part in parts)] == [], feature
    assert sum(len((package / name).read_bytes().splitlines()) for name in loaded) < MOST_LINES
    assert not any("torch" in file.parts for file in files)
