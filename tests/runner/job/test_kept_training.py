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
            "Fix the method save: mine.py, line 14",
        ),
        ("def save(self, directory): raise SystemExit(3)", "pass", "Fix the method save"),
        ("def load(self, directory): raise KeyError('w')", "pass", "Fix the methods save and load"),
        (
            "def load(self, directory): self.mean = np.ones((21, 21))",
            "pass",
            "gives different predictions",
        ),
        ("def count_parameters(self): return 1 / 0", "self.history = [(1, np.nan), 'x']", ""),
    ],
)
def test_a_model_is_scored_whatever_fails_around_predict(cli, methods, fit, note):
    with_methods(methods, fit=fit)
    cli(RUN)
    assert record()["metrics"]["mrh1"] < 0.04 and note in record()["note"]


def test_a_finished_fit_is_kept_for_the_same_code_alone(cli):
    adapter(
        "mine",
        fit=COUNTED,
        body="return np.tile(self.mean, (len(y), 1, 1)) / len(os.listdir('there'))",
    )
    cli(RUN, status=1)
    write("there/file", "")
    assert "it failed before" in cli(RUN).out
    assert Path("fits").read_text() == "x" and record()["metrics"]["mrh1"] < 0.04
    cli("verify runs")
    adapter("mine", fit=f"{COUNTED}; self.mean /= 2")
    cli(RUN)
    assert Path("fits").read_text() == "xx" and record()["metrics"]["mrh1"] > 0.4


def test_a_network_whose_predict_fails_is_not_trained(cli):
    text = """
        from torch import nn
        import bench_pde
        class Mine(bench_pde.TorchBaseline):
            estimate_seconds = bench_pde.Baseline.estimate_seconds
            def network(self): return nn.Conv2d(1, 1, 3, padding=1)
            def loss(self, errors): return open("steps", "a").write("x") * errors
            def predict(self, y, kappa): return self.maen
    """
    write("mine.py", text)
    assert "maen" in cli(RUN, status=1).out and not Path("steps").exists()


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
