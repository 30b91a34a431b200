"""Tuning touches no test sample, and the best row is scored with no second training."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

import bench_pde
from bench_pde.models.options import parse_options, value_text
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from support import records, tiny_suite, write

SHRUNK = """
import pathlib
import numpy as np
import bench_pde

class Shrunk(bench_pde.Baseline):
    '''The mean, scaled.'''

    stochastic = False

    class Options(bench_pde.Baseline.Options):
        factor: float = 0.1
        seed: int = 0

    def fit(self, train, validation):
        self.mean = train.u.mean(axis=0)
        self.history = [(1, 0.25)]
        self.task.report_progress(0.5)
        print("fitting")

    def predict(self, y, kappa):
        return self.options.factor * np.tile(self.mean, (len(y), 1, 1))
"""
RUN = "run --suite smoke --case uniform-10 --model shrunk.py --data-dir data"


def test_the_best_of_a_blind_search_is_scored_with_no_second_training(cli):
    write("shrunk.py", SHRUNK)
    said = cli(f"{RUN} --split validation --option factor=0.5,1,2,1.0").out
    assert said.count(": fitting") == 3 and "Best on validation: shrunk (factor=1.0)" in said
    assert not list(Path("data").glob("v1/*/test-*")) and not Path("runs/README.md").exists()
    table = bench_pde.load_results()
    assert table.factor.tolist() == [0.5, 1, 2] and set(table.split) == {"validation"}
    assert table.mrh1.tolist() == pytest.approx([0.5, 0.02, 1], abs=0.03)
    assert table.mrh1.equals(table.validation_mrh1) and table.mrh1_ref.isna().all()

    command = shlex.split(said.splitlines()[-1])
    assert ": fitting" not in cli("", *command[3:]).out
    (record,) = records().values()
    assert (record["split"], record["options"]["factor"]) == ("test", 1)
    assert record["card"] == "The mean, scaled." and "--option factor=1.0" in record["command"]
    page = Path("runs/README.md").read_text()
    assert "shrunk (factor=1.0)" in page and "factor=2" not in page
    assert "0 to run, 3 finished" in cli(f"{RUN} --split validation --option factor=.5,1,2").out
    assert "4 verified" in cli("verify runs --data-dir data").out
    assert "Added 1 records" in cli("leaderboard merged --add runs").out

    assert bench_pde.load_model("runs", "shrunk.py", "uniform-10").record.split == "test"
    with pytest.raises(bench_pde.UsageError, match=r"'factor': 2.0.*options="):
        bench_pde.load_model("runs", "shrunk.py", "uniform-10", options={"factor": 7})
    half, double = (
        bench_pde.load_model("runs", "shrunk.py", "uniform-10", options={"factor": factor})
        for factor in (0.5, 2)
    )
    assert np.array_equal(4 * half(y=np.zeros(10)), double(y=np.zeros(10)))


def test_options_from_python_make_a_grid_for_the_models_that_have_them(monkeypatch, capsys):
    monkeypatch.setattr("bench_pde.system.bars.open_bars.__defaults__", (-1,))
    models, options = [write("shrunk.py", SHRUNK), "mean"], {"factor": np.ones(1), "seed": range(2)}
    table = bench_pde.run("smoke", models, "uniform-10", options=options, split="validation")
    assert table.model.tolist() == ["mean", "shrunk", "shrunk"]
    assert table.option_seed.tolist()[1:] == [0, 1] and set(table.seed) == {0}
    assert "50% validation error 2.50e-1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--option train_sample=4", "Did you mean 'train_samples'"),
        ("--option train_samples=4,x", "train_samples: Input should be a valid integer"),
        ("--option train_samples", "write NAME=VALUE"),
        ("--option train_samples=[1,2", "brackets do not match"),
        (f"--option train_samples={'[' * 999}", "nest over 16"),
        (" ".join(f"--option {name}=1,2,3,4,5,6" for name in "abcd"), "1,000 combinations"),
        ("--split train", "unknown split"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_option_is_refused_by_name(cli, words, message):
    assert message in cli(f"run --suite smoke --model mean {words}", status=2).err


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(-1e9, 1e9) | st.text()


@given(st.lists(SCALARS | st.lists(SCALARS), min_size=1))
def test_printed_values_are_read_back_as_they_were(values):
    assert parse_options([f"a={','.join(map(value_text, values))}"]) == {"a": values}


def test_values_are_read_as_people_type_them():
    grid = parse_options(["a = 1e-3, .5 ,True,none,gelu,'x,y',", "b=(1, 2),[3]", "a=7"])
    assert grid == {"a": [1e-3, 0.5, True, None, "gelu", "x,y", 7], "b": [[1, 2], [3]]}


def test_two_values_never_share_a_row(cli):
    write("shrunk.py", SHRUNK.replace("seed: int = 0", "file: str = ''"))
    said = cli(f"{RUN} --split validation --option file=/a/scale.txt,/b/scale.txt", status=2).err
    assert "file=/a/scale.txt and file=/b/scale.txt would both be" in said


def test_a_tuple_is_one_value_of_an_option_that_is_declared_as_a_tuple():
    declared = "seed: int = 0\n        powers: tuple[int, ...] | None = None"
    write("shrunk.py", SHRUNK.replace("seed: int = 0", declared))
    table = bench_pde.run("smoke", "shrunk.py", "uniform-10", options={"powers": (1, 3)})
    assert (table.split.tolist(), [*table.powers[0]]) == (["test"], [1, 3])
    options = {"powers": (), "factor": (1.0, 2.0)}
    table = bench_pde.run("smoke", "shrunk.py", "uniform-10", options=options)
    assert table.split.tolist() == ["validation"] * 2 and sorted(table.factor) == [1, 2]


@pytest.mark.parametrize(
    ("line", "expected"),
    [("", (3, 20)), ("follows_training = False", (100, None))],
)
def test_a_suites_training_sets_the_options_that_an_adapter_of_any_framework_has(line, expected):
    source = SHRUNK.replace("seed: int = 0", "epochs: int = 100")
    write("shrunk.py", source.replace("stochastic = False", line))
    suite = tiny_suite("[training]\nepochs = 3\nlearning_rate = 0.1\ntrain_samples = 20")
    mine, mean = (
        job.entry.options for job in select_jobs(Request.of(suite, ["shrunk.py", "mean"]))
    )
    assert (mine["epochs"], mine["train_samples"]) == expected and mean["train_samples"] != 20
