"""A results directory in a colleague's hands, and weights that `verify` trains again."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.results.directory import SUMMARY_FILE
from support import ROOT, adapter, records, scores, tiny_suite, write

PROBLEM = """
    import numpy as np
    import bench_pde
    from floor import FLOOR
    from slope import SLOPE

    class Ramp(bench_pde.Problem):
        def coefficient(self, y, cells):
            x = np.linspace(0, 1, cells + 1)
            return FLOOR + np.add.outer(y[0] * x, SLOPE * y[1] * x)
"""
MODEL = """
    import os
    import numpy as np
    import bench_pde
    from beside import FIRST
    from elsewhere import SECOND

    if marker := os.environ.get("MARKER"):
        open(marker, "w").close()

    class Net(bench_pde.Baseline):
        stochastic = False

        class Options(bench_pde.Baseline.Options):
            factor: float = 1.0

        def fit(self, train, validation):
            self.mean = FIRST * SECOND * self.options.factor * train.u.mean(axis=0)

        def predict(self, y, kappa):
            return np.tile(self.mean, (len(y), 1, 1))
"""


@pytest.fixture
def received(cli, tmp_path, monkeypatch):
    """The project and its data are gone, and the results lie in another folder."""
    project = tmp_path / "private-project"
    write(project / "problems/ramp.py", PROBLEM)
    write(project / "models/my net.py", MODEL)
    for name, text in {
        "models/beside": "FIRST",
        "elsewhere": "SECOND",
        "problems/slope": "SLOPE",
    }.items():
        write(project / f"{name}.py", f"{text} = 1.01")
    write(project / "floor.py", "FLOOR = 3")
    write(project / "models/notes.txt", "Private")
    base = 'extends = "smoke"\ncases = ["ramp-2"]'
    base += f'\nproblems = ["{project}/suites/../problems/ramp.py"]'
    write(project / "base.toml", base)
    variant = '[options.larger]\nmodel = "../models/my net.py"\nfactor = 1.02'
    models = 'models = ["../models/my net.py", "larger", "mean"]'
    write(project / "suites/mine.toml", f'extends = "../base.toml"\n{models}\n{variant}')
    monkeypatch.chdir(project)
    cli("run --suite suites/mine.toml --data-dir data")
    shutil.copytree("runs", tmp_path / "colleague/sent")
    monkeypatch.chdir(tmp_path / "colleague")
    shutil.rmtree(project)
    monkeypatch.setenv("BENCH_PDE_DATA", str(tmp_path / "empty"))


def test_a_copy_verifies_loads_and_runs_again_but_only_on_trust(received, cli, monkeypatch):
    files = [path for path in Path("sent/own-code").rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".py", ".toml"}
    assert not any("private-project" in f"{path}{path.read_text()}" for path in files)
    with monkeypatch.context() as patch:
        patch.setenv("MARKER", str(Path("ran").absolute()))
        said = cli("verify sent", status=1).out
        assert "0 verified, 3 failed" in said and "pass --trust" in said
        with pytest.raises(bench_pde.UsageError, match="trust=True"):
            bench_pde.load_model("sent", "my net", "ramp-2")
        assert not Path("ran").exists()
    model = bench_pde.load_model("sent", "larger", "ramp-2", trust=True)
    assert model(y=np.zeros(2)).shape == (21, 21)
    cli("leaderboard merged --add sent")
    assert len([*filter(Path.is_file, Path("merged/own-code").rglob("*"))]) == len(files)
    python = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    said = subprocess.check_output([sys.executable, "-m", "bench_pde", "verify", "sent", "--trust"])
    assert b"3 verified, 0 failed" in said
    for model in ("my net", "larger"):
        command = records("sent")["ramp-2", model, 0]["command"]
        subprocess.run(
            command, shell=True, cwd="sent", env=os.environ | {"PATH": python}, check=True
        )
    assert len(scores("sent/runs")) == 2 and all(
        again == scores("sent")[key] for key, again in scores("sent/runs").items()
    )


def test_a_file_that_the_code_reads_is_not_sent_and_an_edited_copy_is_refused(cli):
    write("secret.json", "1")
    mine = adapter("mine", fit="open('secret.json').close()")
    cli(f"run --suite {tiny_suite()} --model {mine}")
    assert not list(Path("runs").rglob("secret*"))
    assert "pass --trust" in cli("verify runs --data-dir empty", status=1).out
    for path in Path("runs/own-code").rglob("mine.py"):
        path.write_text(path.read_text().replace("axis=0", "axis=1"))
    assert "has changed" in cli("verify runs --data-dir empty --trust", status=1).out


def test_verify_keeps_what_it_trains_with_the_scores_of_those_weights(cli):
    noisy = adapter("mine", fit="self.mean *= 1 + 1e-7 * os.path.isdir('runs/gone')")
    cli(f"run --suite {tiny_suite()} --model mean --model {noisy}")
    before = records()
    Path("runs/checkpoints").rename("runs/gone")
    with pytest.raises(bench_pde.UsageError, match="--refit --keep"):
        bench_pde.load_model("runs", "mean", "uniform-10")
    assert "--keep needs --refit" in cli("verify runs --keep", status=2).err
    assert "2 verified" in cli("verify runs --refit --keep").out
    after, mean, mine = records(), ("uniform-10", "mean", 0), ("uniform-10", "mine", 0)
    assert after[mean] == before[mean] and "new fit" in after[mine]["note"]
    assert scores()[mine] != before[mine]["metrics"]
    assert "2 verified" in cli("verify runs --tolerance 0").out
    cli("leaderboard runs --check")


def test_a_public_network_loads_and_rows_without_weights_are_skipped(cli):
    model = bench_pde.load_model(ROOT / "leaderboard", "unetseq-compact", "threshold-4096")
    y = model.case.sample("test", 0)
    exact = bench_pde.solve(model.case.coefficient(y, model.cells))
    assert np.linalg.norm(model(y=y) - exact) < 0.03 * np.linalg.norm(exact)
    shutil.copytree(ROOT / "leaderboard/results/paper-small", "board/results/paper-small")
    Path("board", SUMMARY_FILE).write_text("{}")
    assert "0 verified, 0 failed, 6 skipped" in cli("verify board").out
