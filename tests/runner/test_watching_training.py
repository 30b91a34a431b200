"""The learning curves reach the record, and reach TensorBoard while the model still trains."""

import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader

import bench_pde
from support import records, tiny_suite, write

WAITING = """
import pathlib, time
import numpy as np
import bench_pde

class Waiting(bench_pde.Baseline):
    stochastic = False

    def fit(self, train, validation):
        self.mean = train.u.mean(axis=0)
        self.history.append((0, 0.5))
        self.loss_history += [(1, 2.0), (2, float("nan"))]
        for _ in range(1200):
            files = list(pathlib.Path("runs/tensorboard").rglob("events.*"))
            if not files or any(b"training_loss" in path.read_bytes() for path in files):
                self.history.append((3, 0.25))
                self.loss_history.append((3, -1.0))
                return
            time.sleep(0.05)

    def predict(self, y, kappa):
        return np.tile(self.mean, (len(y), 1, 1))
"""
CURVES = {"validation_error": [(0, 0.5), (3, 0.25)], "training_loss": [(1, 2), (3, -1)]}


def events(out):
    (file,) = Path(out).glob("tensorboard/tiny/uniform-10/waiting/seed-0-version-1-*/events.*")
    curves = {}
    for event in EventFileLoader(str(file)).Load():
        for value in event.summary.value:
            curves.setdefault(value.tag, []).append((event.step, *value.tensor.float_val))
    return curves


def test_both_curves_are_written_during_the_training_and_also_for_a_finished_job(cli):
    write("waiting.py", WAITING)
    said = cli(f"run --suite {tiny_suite()} --model waiting.py --tensorboard").out
    assert "tensorboard --logdir runs" in said and events("runs") == CURVES
    (record,) = records().values()
    assert record["loss_history"] == [[1, 2], [3, -1]] and not record["sources"]

    Path("runs/tensorboard").rename("moved")
    for _ in range(2):
        bench_pde.run("tiny.toml", "waiting.py", tensorboard=True)
    assert events("runs") == CURVES and [*records().values()] == [record]

    write("waiting.py", WAITING.replace("0.05", "0.04"))
    bench_pde.run("tiny.toml", "waiting.py", tensorboard=True)
    names = sorted(path.name[:-9] for path in Path("runs/tensorboard").rglob("seed-*"))
    assert names == ["seed-0-version-1", "seed-0-version-2"]


def test_a_missing_tensorboard_is_named_before_any_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    with pytest.raises(bench_pde.UsageError, match="pip install tensorboard"):
        bench_pde.run("smoke", "mean", data_dir="data", tensorboard=True)
    assert not [*Path().iterdir()]
