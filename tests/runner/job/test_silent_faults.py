"""What would spoil a row without a word is prevented, or said."""

import json
from pathlib import Path

import pytest

import bench_pde
from support import adapter, records, scores, start, tiny_suite, wait_for, write

RUN = "run --suite smoke --case uniform-10 --workers 1 --model mine.py"


def record(seed=0):
    return records()["uniform-10", "mine", seed]


def stochastic(file, head=""):
    return write(file, f"{head}\n" + file.read_text().replace("stochastic = False", "pass"))


def test_an_interrupted_force_keeps_the_finished_checkpoint(cli):
    adapter("mine", fit="os.path.exists('slow') and (os.mkdir('fitting'), time.sleep(300))")
    cli(RUN)
    slow, process = write("slow", ""), start(f"{RUN} --force")
    wait_for(Path("fitting").exists)
    process.terminate()
    process.communicate()
    assert "0 to run" in cli(RUN).out and "1 verified" in cli("verify runs").out
    slow.unlink()
    cli(f"{RUN} --force")
    assert len(list(Path("runs").rglob("*.safetensors"))) == 1


def test_a_seed_decides_a_run_whenever_its_generators_load(cli):
    write(
        "tensorflow.py",
        "import random as r\nclass random: set_seed = r.Random(); set_seed = set_seed.seed\n",
    )
    draws = [
        "AT_IMPORT",
        "__import__('torch').rand(()).item()",
        "__import__('tensorflow').random.set_seed.__self__.random()",
        "hash('text') % 97 / 97",
    ]
    fit = f"self.mean *= 1 + {' + '.join(draws)}"
    stochastic(adapter("mine", fit=fit), "import numpy; AT_IMPORT = numpy.random.rand()")
    for out in ("runs", "again"):
        cli(f"{RUN} --out {out}")
    assert scores() == scores("again") and record()["environment"]["tf32"] is False


def test_seeds_that_give_one_model_draw_a_warning_and_count_as_one(cli):
    stochastic(adapter("mine", fit="np.random.seed(7); self.mean *= 1 + np.random.rand()"))
    assert "1 seed gave exactly the scores of another" in cli(f"{RUN} --seeds 2").out
    page = Path("runs/suite-smoke.md").read_text()
    assert "count as one" in page and " (2)" not in page and "± 0" not in page
    assert "warning trains differently with another seed" in cli("check mine.py").out


@pytest.mark.parametrize(
    ("noise", "cause"),
    [("1", "predict gives"), ("not hasattr(self, '_fit')", "After load, predict")],
)
def test_a_random_prediction_is_named_as_the_cause(cli, noise, cause):
    adapter("mine", f"return self.mean + ({noise}) * np.random.rand(*kappa.shape)", "self._fit = 1")
    cli(RUN)
    assert record()["note"].startswith(cause) and "save" not in record()["note"]


@pytest.mark.parametrize(
    ("fit", "methods", "count"),
    [
        ("pass", "def __init__(self): self._weights = np.ones(5000)", 5441),
        (
            "pass",
            "def save(self, d): super().save(d); np.save(d / 'w', WEIGHTS)\n"
            "    def load(self, d): super().load(d); WEIGHTS[:] = np.load(d / 'w.npy')",
            None,
        ),
    ],
)
def test_a_count_is_whole_or_unknown(cli, fit, methods, count):
    file = adapter("mine", fit=fit)
    write(file, f"{file.read_text()}    {methods}\nWEIGHTS = np.ones(5000)\n")
    cli(RUN)
    assert record()["cost"]["parameters"] == count and "1 verified" in cli("verify runs").out
    if count:
        # Format 2 left private attributes out, and such a record still verifies.
        old = record() | {"format_version": 2, "cost": record()["cost"] | {"parameters": 441}}
        write("runs/results/smoke/uniform-10/mine/seed-0.json", json.dumps(old))
        cli("verify runs")


def test_the_row_the_summary_and_the_board_say_when_training_diverged(cli):
    write(
        "mine.py",
        """
        import bench_pde, torch
        class Mine(bench_pde.TorchBaseline):
            steps, estimate_seconds = 0, bench_pde.Baseline.estimate_seconds
            def network(self): return torch.nn.Conv2d(1, 1, 1)
            def loss(self, errors):
                self.steps += 1
                return errors * (torch.nan if self.steps == 8 else 1)
        """,
    )
    said = "Training diverged at step 8. The weights of step 6"
    assert said in cli(RUN).out.partition("mrh1_ref")[2]
    assert record()["divergence"] == {"step": 8, "scored_step": 6}
    assert (
        said in Path("runs/suite-smoke.md").read_text()
        and "(diverged)" in Path("runs/index.html").read_text()
    )
    assert bench_pde.load_results().diverged_at.item() == 8


def test_a_models_own_learning_curve_shows_that_it_diverged(cli):
    adapter("mine", fit="self.history = [(0, 1), (5, np.nan), (7, 0.5), (9, np.inf), (11, np.nan)]")
    assert "Training diverged at step 9. The model was scored as fit left it" in cli(RUN).out


def test_a_run_refuses_a_problem_that_fails_a_check(cli):
    write(
        "noisy.py",
        """
        import numpy as np, bench_pde
        class Noisy(bench_pde.Problem):
            standard_p, amplitude = (1,), 1
            def coefficient(self, y, cells):
                return 1 + np.random.default_rng(0).random((cells + 1, cells + 1))
        """,
    )
    said = cli("run --suite smoke --case noisy.py --model multigrid", status=2).err
    assert "on a finer grid' fails" in said and "amplitude" not in said and not records()


def test_a_job_prints_any_text_and_ends_whatever_threads_it_leaves(cli, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    thread = "__import__('threading').Thread(target=time.sleep, args=[600]).start()"
    mine = adapter("mine", fit=f"print('κ'); {thread}")
    assert "seed 0: κ" in cli(f"run --suite {tiny_suite()} --model {mine}").out
