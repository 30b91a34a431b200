"""No finished training is lost to a fault after it."""

import textwrap
from pathlib import Path

import pytest

from support import adapter, records, write

RUN = "run --suite smoke --case uniform-10 --workers 1 --model mine.py"
COUNTED = "open('fits', 'a').write('x')"


def with_methods(text, **parts):
    file = adapter("mine", **parts)
    write(file, file.read_text() + textwrap.indent(textwrap.dedent(text), "    "))


def record():
    return records()["uniform-10", "mine", 0]


@pytest.mark.parametrize(
    ("methods", "fit", "note"),
    [
        (
            "def save(self, directory): raise TypeError('a lambda')",
            "pass",
            "Mend save: mine.py, line 14",
        ),
        ("def save(self, directory): raise SystemExit(3)", "pass", "Mend save"),
        ("def load(self, directory): raise KeyError('w')", "pass", "Mend save and load"),
        ("def load(self, directory): self.mean = np.ones((21, 21))", "pass", "predicts otherwise"),
        ("def count_parameters(self): return 1 / 0", "self.history = [(1, np.nan), 'x']", ""),
    ],
)
def test_a_model_is_scored_whatever_fails_around_predict(cli, methods, fit, note):
    with_methods(methods, fit=fit)
    cli(RUN)
    assert record()["metrics"]["mrh1"] < 0.04 and note in record()["note"]


def test_a_mended_predict_takes_the_training_over_and_a_changed_fit_does_not(cli):
    adapter("mine", fit=COUNTED, body="return self.maen")
    assert "The training is kept" in cli(RUN, status=1).out
    adapter("mine", fit=f"{COUNTED}; self.mean /= 2", body="return self.maen")
    assert "mine.py or a module" not in cli(RUN, status=1).out
    adapter("mine", fit=COUNTED)
    assert "it failed before" in cli(RUN).out
    assert Path("fits").read_text() == "xx" and record()["metrics"]["mrh1"] < 0.04
    cli("verify runs")


def test_a_mended_save_resumes_from_the_finished_training(cli):
    text = """
        from torch import nn
        import bench_pde
        class Mine(bench_pde.TorchBaseline):
            def network(self): return nn.Conv2d(1, 1, 3, padding=1)
            def loss(self, errors): return open("steps", "a").write("x") * errors
            def save(self, directory): {}
    """
    write("mine.py", text.format("1 / 0"))
    cli(RUN)
    first = record()
    Path("steps").unlink()
    write("mine.py", text.format("super().save(directory)"))
    cli(RUN)
    # The plan times three steps.
    assert Path("steps").read_text() == "x" * 3 and record()["metrics"] == first["metrics"]
    assert not first["hashes"]["checkpoint"] and record()["hashes"]["checkpoint"]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("def predict(self, kappa): pass", "(self, y, kappa)"),
        ("predict = bench_pde.Baseline.predict", "must define predict"),
    ],
)
def test_what_would_fail_later_is_found_before_training(cli, method, message):
    with_methods(method, fit=COUNTED)
    assert message in cli(RUN, status=1).out and not Path("fits").exists()
