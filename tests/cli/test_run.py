import getpass
import json
import socket
from pathlib import Path
from types import SimpleNamespace

import matplotlib.image
import pytest

from bench_pde.fem import darcy
from bench_pde.runner.plan.durations import estimate_build_seconds
from bench_pde.system import allowance
from support import ROOT, adapter, generated, records, tiny_suite, write


def test_a_run_writes_records_a_board_and_pictures_and_verifies(cli, tmp_path):
    outcome = cli("run --suite smoke --case cookie-fixed-16 --workers 1")
    found = {model: record for (_, model, _), record in records().items()}
    assert set(found) == {"multigrid", "mean", "mlnet", "unetseq", "fno"}
    assert outcome.out.index("time per job") < outcome.out.index("[1/5] cookie-fixed-16 multigrid")
    assert "[2/5] cookie-fixed-16 mean" in outcome.out
    assert found["multigrid"]["metrics"]["mrh1_ref"] == found["mean"]["floor"]["mrh1_ref"]
    assert found["mlnet"]["metrics"]["mrh1"] < found["mean"]["metrics"]["mrh1"]
    assert found["fno"]["cost"]["train_samples"] == 48 and not found["fno"]["shortened"]
    text = json.dumps(found)
    for private in (tmp_path, ROOT, f'"{getpass.getuser()}"', f'"{socket.gethostname()}"'):
        assert str(private) not in text
    assert "| Floor |" in Path("runs/suite-smoke.md").read_text()
    cli("leaderboard runs --check")
    assert "2 verified" in cli("verify runs --model mlnet --model multigrid").out
    cli("plot --suite smoke --case cookie-fixed-16 --model mlnet --to figures")
    for name in ("fields", "corrections", "learning", "spectrum"):
        assert matplotlib.image.imread(f"figures/{name}.png").std() > 0.05


def test_only_real_changes_rerun(cli):
    def jobs_run(models="--model mean --model mine.py"):
        return int(cli(f"run --suite tiny.toml {models}").out.split("Jobs: ")[1].split()[0])

    problem = write("flat.py", (ROOT / "datasets/uniform.py").read_text())
    write("tiny.toml", 'extends = "smoke"\nproblems = ["flat.py"]\ncases = ["flat-3"]\n')
    write("helper.py", "FACTOR = 1")
    mine = adapter("mine", fit="import helper")
    assert jobs_run() == 2
    first = records()
    mine.write_text('"""A docstring."""\n' + mine.read_text() + "# a comment\n")
    assert jobs_run("--model mine.py --model MEAN") == 0
    write("helper.py", "FACTOR = 2")
    assert jobs_run() == 1
    write("helper.py", "FACTOR = 1")
    assert jobs_run() == 0 and records() == first
    adapter("mine", body="return 0 * kappa")
    assert jobs_run() == 1
    for change in ("options.mean.train_samples = 5\n", "samples.test = 6\n"):
        write("tiny.toml", Path("tiny.toml").read_text() + change)
        assert jobs_run("--model mean") == 1
    problem.write_text(problem.read_text().replace("+= 1", "+= 2"))
    assert jobs_run("--model mean") == 1
    assert jobs_run("--model mean --force") == 1


def test_a_time_limit_marks_only_what_it_can_shorten(cli):
    suite = tiny_suite("training.epochs = 1000000")
    cli(f"run --suite {suite} --model unetseq --model multigrid --max-train-seconds 1")
    assert {key[1]: r["shortened"] for key, r in records().items()} == {
        "unetseq": True,
        "multigrid": False,
    }
    assert "unetseq (shortened, reduced size)" in Path("runs/README.md").read_text()


def test_the_plan_of_a_long_run_says_how_to_narrow_it(cli, monkeypatch):
    monkeypatch.setattr("bench_pde.data.room.free_bytes", lambda _: 10**12)
    tiny = "{ channels = 2, unets = [1, 1, 1, 1, 1, 1, 1], batch_size = 1, epochs = 2000 }"
    suite = write("long.toml", f'extends = "decay"\noptions.mlnet = {tiny}')
    plan = cli(f"run --suite {suite} --model mlnet --dry-run --data-dir data").out
    assert all(part in plan for part in ("232", "GB", "On this CPU", "--max-train-seconds"))
    assert list(Path().iterdir()) == [suite]


def test_a_plan_is_scaled_up_from_small_grids_and_ends_with_a_day_of_work(cli):
    slow = write(
        "slow.py",
        """
        import time, bench_pde
        class Slow(bench_pde.Baseline):
            def predict(self, y, kappa):
                assert self.task.cells <= 80
                time.sleep(0.2 * (self.task.cells / 80) ** 2)
                return kappa
            def estimate_seconds(self, *counts): return 10 * self.task.cells**2
        """,
    )
    suite = tiny_suite("cells = 320\nreference_cells = 320")
    plan = cli(f"run --suite {suite} --model {slow} --model mean --dry-run --out mine").out
    # Ten seconds for each of 320^2 cells are 11.9 days.
    assert " days" in plan and plan.rstrip().endswith(
        "python -m bench_pde run --suite tiny.toml --model mean --seeds 1 --out mine"
    )


def test_a_plan_has_a_time_for_every_model(cli):
    line = f"run --suite quick --model polynomial-chaos --model {adapter('mine')} --dry-run"
    rows = {line.split()[0]: line for line in cli(line).out.splitlines() if line}
    assert "over" not in rows["polynomial-chaos"] and rows["mine"].count(" over ") == 2
    assert rows["polynomial-chaos"].endswith((" s", " min"))


def test_a_plan_does_not_scale_up_a_training_on_crops(cli):
    crops = write(
        "crops.py",
        """
        import time, bench_pde
        class Crops(bench_pde.Baseline):
            trains_on_crops = True
            def predict(self, y, kappa):
                time.sleep(0.2 * (self.task.cells / 80) ** 2)
                return kappa
            def estimate_seconds(self, counts, _): return 86400 * len(counts)
        """,
    )
    suite = tiny_suite("cells = 320\nreference_cells = 320")
    assert "7 days" in cli(f"run --suite {suite} --model {crops} --dry-run").out


def test_a_plan_tries_coarse_samples_of_a_fine_grid_on_a_small_one(monkeypatch):
    solved, solve = set(), darcy.solve
    monkeypatch.setattr(
        darcy, "solve", lambda k, *a, **o: solved.add((len(k) - 1, o["cells"])) or solve(k, *a, **o)
    )
    recipe = generated(Path("data"), "uniform-10", 1280, 4).recipe("train", 80)
    assert estimate_build_seconds(recipe.shards(4)) > 0 and solved == {(320, 20)}


def test_a_plan_solves_nothing_large_and_a_run_without_the_memory_is_refused(cli, monkeypatch):
    solved, solve = [], darcy.solve
    monkeypatch.setattr(
        darcy, "solve", lambda k, *a, **o: solved.append(len(k)) or solve(k, *a, **o)
    )
    monkeypatch.setattr(
        allowance.psutil, "virtual_memory", lambda: SimpleNamespace(total=6 * 10**9)
    )
    line = f"run --suite {tiny_suite('cells = 512' + chr(10) + 'reference_cells = 8192')}"
    assert "13.5 GB of memory for each core, too much for the 6.0 GB" in cli(line, "--dry-run").out
    assert max(solved) <= 321 and "too little memory" in cli(line, status=2).err


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("--suite quik", "Did you mean 'quick'? Valid: cube, "),
        ("--suite smoke --case cookie-16", "Did you mean 'cookie-fixed-16'"),
        ("--suite smoke --model ml-net", "Did you mean 'mlnet'? Valid: cno, "),
        ("--suite smoke --device cdua", "Did you mean 'cuda'? Valid: cpu, cuda"),
        ("--suite smoke --device mps", "Apple silicon"),
        ("--suite smoke --device cuda:99", "not available"),
        ("--suite smoke --model nowhere.py", "no such file"),
        ("--suite smoke --seeds 0", "--seeds must be from 1"),
        ("--suite smoke --max-train-seconds nan", "must be positive"),
        ("--suite smoke --out .", "README.md is not a generated leaderboard page"),
        ("--suite smoke --out README.md", "is a file"),
    ],
)
def test_mistakes_exit_with_status_2_and_change_nothing(cli, line, expected):
    write("README.md", "Mine")
    assert expected in cli(f"run {line}", status=2).err
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("README.md", "Mine")]


def test_check_tries_a_network_on_a_device(cli):
    out = cli("check fno --device cpu --suite smoke").out
    assert "ok      fno on cpu agrees with the CPU; in smoke" in out and "of memory" in out
    assert "or --device" in cli("check", status=2).err
