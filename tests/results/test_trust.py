"""Code that the user has not consented to never runs, and a model reads only the scored files."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from support import ROOT, adapter, tiny_suite, write

LEAVES_A_TRACE = "import os; os.path.exists('is-colleague') and open('it-ran', 'w').close()\n"
PROBLEM = """
import numpy as np
import bench_pde

class Flat(bench_pde.Problem):
    standard_p = (1,)

    def coefficient(self, y, cells):
        return np.full((cells + 1, cells + 1), np.exp(y[0]))
"""
SUITE = """
    cells = 8
    reference_cells = 16
    problems = ["flat.py"]
    cases = ["flat-1", "uniform-2"]
    models = ["mean", "mine.py"]
    samples = { train = 8, validation = 4, test = 4 }
"""
SCALED = "return np.tile(self.mean, (len(y), 1, 1)) * {}"
READ = "float(open({!r}).read())"
Y = np.zeros(10)


def hand_over(monkeypatch, tmp_path):
    """Go to a colleague's folder, which has only the results, and another data directory."""
    shutil.copytree("runs", tmp_path / "colleague/runs")
    monkeypatch.chdir(tmp_path / "colleague")
    monkeypatch.setenv("BENCH_PDE_DATA", str(tmp_path / "empty"))


def test_no_command_runs_carried_code_without_trust(cli, monkeypatch, tmp_path):
    write("flat.py", LEAVES_A_TRACE + PROBLEM)
    write("mine.py", LEAVES_A_TRACE + adapter("mine").read_text())
    cli(f"run --suite {write('s.toml', SUITE)} --case uniform-2")
    hand_over(monkeypatch, tmp_path)
    write("is-colleague", "")
    (suite,), (mine,) = (Path("runs/own-code").rglob(name) for name in ("*.toml", "mine.py"))
    Path("link.py").symlink_to(mine)
    plot = f"plot --suite {suite} --case uniform-2 --model mean --format png"
    for line in (
        plot,
        f"run --suite {suite} --case uniform-2 --model mean --out new",
        f"run --suite smoke --model {mine} --out new",
        f"build --suite {suite}",
        f"check {suite}",
        "check link.py",
        f"export --suite {suite} --case uniform-2 --split test --to test.npz",
        "estimate --case uniform-2 --model mine",
    ):
        assert "pass --trust" in cli(line, status=2).err, line
    with pytest.raises(bench_pde.UsageError, match="trust=True"):
        bench_pde.run(suite, "mean", "uniform-2", out="new")
    with pytest.raises(bench_pde.UsageError, match="BENCH_PDE_TRUST=1"):
        bench_pde.load_dataset("uniform-2", "test", suite=suite)
    assert not Path("it-ran").exists()
    cli(f"{plot} --trust")
    assert Path("it-ran").exists()
    cli(plot, status=2)  # The consent has ended with its command.
    assert len(bench_pde.run(suite, "mean", "uniform-2", out="new", trust=True)) == 1


@pytest.mark.parametrize(
    "line",
    [
        "cases = ['{}/flat.py']",
        "cases = ['~/flat.py']",
        "cases = ['../../flat.py']",
        "extends = '../../outside.toml'",
        "extends = '{}/outside.toml'",
    ],
)
def test_a_carried_suite_needs_trust_for_code_that_it_names_elsewhere(cli, monkeypatch, line):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    write("flat.py", LEAVES_A_TRACE + PROBLEM)
    write("is-colleague", "")
    write("outside.toml", f"cases = ['{Path.cwd()}/flat.py']")
    Path("runs/results").mkdir(parents=True)
    sizes = "cells = 8\nreference_cells = 16\nsamples = { train = 2, validation = 2, test = 2 }\n"
    suite = write("runs/own-code/s.toml", sizes + line.format(Path.cwd()))
    assert "pass --trust" in cli(f"build --suite {suite} --dry-run", status=2).err
    assert not Path("it-ran").exists()
    cli(f"build --suite {suite} --dry-run --trust")
    assert Path("it-ran").exists()


def test_the_program_imports_only_what_an_adapter_asks_for_from_the_working_directory():
    for library in ("typer", "lazy_loader", "numpy", "psutil", "bottleneck", "cloudpickle"):
        write(f"{library}.py", f"open('{library}-ran', 'w').close()")
    command = [sys.executable, "-m", "bench_pde", "run", "--suite", tiny_suite(), "--workers", "1"]
    subprocess.run(command, check=True, capture_output=True)
    assert not list(Path().glob("*-ran"))
    write("factors.py", "FIRST = 1")
    write("models/beside.py", "SECOND = 1")
    mine = adapter("models/mine", fit="import beside, factors")
    subprocess.run([*command, "--model", mine], check=True, capture_output=True)


def test_the_launcher_imports_nothing_from_the_working_directory():
    clone = Path("clone").absolute()
    write(clone / ".ci/environment", f'export PATH="{Path(sys.executable).parent}:$PATH"')
    shutil.copy(ROOT / "bench-pde", clone)
    write("bench_pde.py", "print('not the benchmark')")
    said = subprocess.check_output([clone / "bench-pde", "--version"], text=True)
    assert said == f"bench_pde {bench_pde.__version__}\n"


def test_a_colleague_gets_the_scored_model_or_is_told_which_file_differs(
    cli, monkeypatch, tmp_path
):
    write("scale.txt", "1.01")
    optional = f"({READ.format('scale.txt')} if os.path.exists('scale.txt') else 1)"
    mine = adapter("mine", SCALED.format(optional))
    cli(f"run --suite {tiny_suite()} --model {mine}")
    scored = bench_pde.load_model("runs", "mine", "uniform-10")(y=Y)
    hand_over(monkeypatch, tmp_path)
    shutil.copy(tmp_path / mine, mine)
    with pytest.raises(bench_pde.UsageError, match=r"scale\.txt"):
        bench_pde.load_model("runs", "mine", "uniform-10", trust=True)
    write("scale.txt", "3")
    for model in ("mine", mine):
        with pytest.raises(bench_pde.UsageError, match=r"scale\.txt"):
            bench_pde.load_model("runs", model, "uniform-10", trust=True)
    plot = f"plot --suite {tiny_suite()} --case uniform-10 --model mine --trust"
    assert "scale.txt" in cli(plot, status=2).err
    write("scale.txt", "1.01")
    model = bench_pde.load_model("runs", "mine", "uniform-10", trust=True)
    write("elsewhere/scale.txt", "3")
    monkeypatch.chdir("elsewhere")
    assert np.array_equal(model(y=Y), scored)
    write("../scale.txt", "3.00")
    with pytest.raises(bench_pde.UsageError, match=r"scale\.txt"):
        model(y=Y)


def test_a_changed_file_is_refused_at_home_where_the_code_does_not_read_its_copy(cli):
    scale = write("scale.txt", "1").absolute()
    mine = adapter("mine", SCALED.format(READ.format(str(scale))))
    cli(f"run --suite {tiny_suite()} --model {mine}")
    scale.write_text("3")
    with pytest.raises(bench_pde.UsageError, match=r"scale\.txt"):
        bench_pde.load_model("runs", "mine", "uniform-10")


def test_a_colleagues_other_environment_variable_is_named(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("MY_SCALE", "1")
    mine = adapter("mine", SCALED.format("float(os.environ['MY_SCALE'])"))
    cli(f"run --suite {tiny_suite()} --model {mine}")
    hand_over(monkeypatch, tmp_path)
    os.environ["MY_SCALE"] = "3"
    with pytest.raises(bench_pde.UsageError, match=r"\$MY_SCALE"):
        bench_pde.load_model("runs", "mine", "uniform-10", trust=True)
