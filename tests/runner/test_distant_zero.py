"""The checks of a model and of its record do not depend on the zero or the units of u."""

import json
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.scoring.likely_mistakes import TRUTH, likely_mistakes
from support import adapter, tiny_suite, write

PRESSURE = """
    import numpy as np
    import bench_pde

    class Pressure(bench_pde.Problem):
        standard_p = (2,)
        equation = bench_pde.Equation(
            source=1e-3, boundary=dict.fromkeys(["left", "right", "bottom", "top"], 101325)
        )

        def coefficient(self, y, cells):
            return np.full((cells + 1, cells + 1), 2 + y[0])
"""


def test_a_loaded_model_still_needs_y_and_an_edited_score_still_fails(cli):
    prediction = "return 101325 + (self.mean - 101325) * 2 / (2 + y[:, 0, None, None])"
    line = f"run --suite {tiny_suite()} --case {write('pressure.py', PRESSURE)}"
    cli(f"{line} --model {adapter('mine', prediction)}")
    with pytest.raises(bench_pde.UsageError, match="predicts from the parameters"):
        bench_pde.load_model("runs", "mine", "pressure-2")(kappa=2.0)
    cli("verify runs")
    (path,) = Path("runs/results").rglob("*.json")
    record = json.loads(path.read_text())
    assert record["metrics"]["mrl2"] < 1e-10
    record["metrics"]["mrl2"] /= 2
    record["groups"]["mrl2"]["errors"] = [e / 4 for e in record["groups"]["mrl2"]["errors"]]
    path.write_text(json.dumps(record))
    assert "metrics.mrl2" in cli("verify runs", status=1).out


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_only_the_truth_is_taken_for_the_truth_beyond_float32(unit):
    truth = unit * np.random.default_rng(0).uniform(1, 2, (8, 5, 5))
    assert likely_mistakes(truth, truth) == TRUTH != likely_mistakes(0 * truth, truth)
