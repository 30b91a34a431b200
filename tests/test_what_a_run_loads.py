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
FEATURES = (
    *("studies/", "exchange/", "nn/", "fenics", "plugins/watching/", "plugins/classes"),
    *("data/arrays/", "data/imported", "data/own_solver", "data/problem_checks"),
)
# The run loads about 21,000 lines, with docstrings. A feature that joins the core would show here.
MOST_LINES = 23_000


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
    assert [name for name in loaded if any(feature in name for feature in FEATURES)] == []
    assert sum(len((package / name).read_bytes().splitlines()) for name in loaded) < MOST_LINES
    assert not any("torch" in file.parts for file in files)
