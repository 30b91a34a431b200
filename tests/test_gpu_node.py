"""The script for a GPU node, on a node that is this machine's CPU without git."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from support import ROOT, records, wait_for, write

NEEDS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
SMALL = {"DEVICE": "cpu", "SUITE": "smoke", "MODELS": "fno", "PYTHON": sys.executable}


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """Return the script in an upload for a node that lacks no package, and its environment."""
    folder = tmp_path_factory.mktemp("node")
    packages = " ".join(["asv", "requests", *(Requirement(need).name for need in NEEDS)])
    packing = os.environ | {"PYTHON": sys.executable, "NODE_PACKAGES": packages}
    subprocess.run([ROOT / "gpu-node", "--pack", folder / "upload"], env=packing, check=True)
    # The upload would spend half a minute on compiling the solver again.
    for cache in (ROOT / "bench_pde/fem").rglob("__pycache__"):
        for source in cache.parent.glob("*.py"):
            shutil.copystat(source, folder / "upload" / source.relative_to(ROOT))
        shutil.copytree(cache, folder / "upload" / cache.relative_to(ROOT))
    write(folder / "bin/git", "#!/bin/sh\nexit 127").chmod(0o755)
    path = f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"
    return folder / "upload/gpu-node", os.environ | SMALL | {"PATH": path}


def test_neither_torch_nor_wandb_travels():
    script = ROOT / ".ci/gpu_node/missing_packages.py"
    command = [sys.executable, script, ROOT / "pyproject.toml", "3.12", "torch", "Numba"]
    names = {pin.partition("==")[0] for pin in subprocess.check_output(command, text=True).split()}
    assert {"neuraloperator", "tensorly", "distributed", "asv-runner", "requests"} <= names
    assert not {"torch", "sympy", "wandb", "numba", "llvmlite"} & names


def test_what_was_measured_outlasts_a_failed_step_and_merges_into_the_repository(node, cli):
    script, environment = node
    environment = environment | {"BENCHMARKS": "SolveInTorch", "CHECK": "no-such-model"}
    assert subprocess.run([script, "out"], env=environment, capture_output=True).returncode == 1
    assert sorted(path.name for path in Path("out").iterdir()) == ["log.txt", "results.tar.gz"]
    log = Path("out/log.txt").read_text()
    assert "run fno: status 0" in log and "check: status 2" in log, log
    subprocess.run(["tar", "-xzf", "out/results.tar.gz"], check=True)
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    assert "Added 1 records" in cli("leaderboard board --add gpu-node-results/runs").out
    (record,) = records("board").values()
    assert record["shortened"] and record["environment"]["commit"] == commit
    shutil.copytree(ROOT / "asv-results", "asv-results")
    shutil.copytree("gpu-node-results/asv-results", "asv-results", dirs_exist_ok=True)
    settings = json.loads((ROOT / "asv.conf.json").read_text()) | {"repo": str(ROOT)}
    write("asv.conf.json", json.dumps(settings))
    show = [sys.executable, "-m", "asv", "show", "--machine", "cpu", commit]
    shown = subprocess.check_output(show, text=True, env=os.environ | {"HOME": str(Path.cwd())})
    assert "data.SolveInTorch.time_solve [cpu/existing-py3" in shown and "ms" in shown, shown
    assert subprocess.run([script, "out"], env=environment, capture_output=True).returncode == 2


def test_a_script_that_is_ended_leaves_its_archive(node):
    script, environment = node
    process = subprocess.Popen([script, "out", "run"], env=environment, stdout=subprocess.DEVNULL)
    log = Path("out/log.txt")
    wait_for(lambda: log.exists() and "Suite smoke" in log.read_text())
    process.terminate()
    assert process.wait() == 143
    assert b"gpu-node-results/machine.txt" in subprocess.check_output(
        ["tar", "-tzf", "out/results.tar.gz"]
    )
