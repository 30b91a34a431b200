"""What `verify --refit` accepts of a training that does not repeat, and what `--keep` stores."""

import json
import shutil
from pathlib import Path

import pytest

from support import adapter, tiny_suite, write

# Without its checkpoints it trains to slightly other weights, as a network does on another CPU.
TRAINING = (
    "self.gain = 1.00001 if os.path.exists('elsewhere') else 1.0; "
    "self.history = [(0, 0.5), (1, self.gain**100)]"
)
PREDICTION = "return np.array([bench_pde.solve(k) for k in kappa]) * self.gain * {}"
RECORD = Path("runs/results/tiny/uniform-10/mine/seed-0.json")


def train_elsewhere(cli, scale, more=""):
    """Run a model whose error is `scale` - 1, and take its checkpoint away."""
    mine = adapter("mine", PREDICTION.format(scale), TRAINING)
    mine.write_text(mine.read_text().replace("stochastic = False", 'track = "hybrid"'))
    cli(f"run --suite {tiny_suite(more)} --model {mine} --seeds 1")
    shutil.rmtree("runs/checkpoints")
    write("elsewhere", "")
    return json.loads(RECORD.read_text())


def scaled(original, path, factor):
    """Return the record with one figure scaled, and still consistent with its own sums."""
    record = json.loads(json.dumps(original))
    *tables, name = path.split(".")
    table = record
    for key in tables:
        table = table[key]
    table[name] *= factor
    if tables == ["metrics"]:
        sums = record["groups"][name]
        sums["errors"] = [error * factor**2 for error in sums["errors"]]
    return json.dumps(record)


def test_a_refit_bounds_every_figure(cli):
    original = train_elsewhere(cli, 1.1, "transfers.finer.factor = 2")
    assert "fitted again, to mrh1 = " in cli("verify runs --refit").out
    edits = {
        "metrics.mrl2": 0.01,
        "metrics.mrl2_ref": 0.3,
        "metrics.mrh1": 0.7,
        "validation_mrh1": 0.3,
        "sample_errors.l2.max": 0.01,
        "transfers.finer.metrics.mrl2": 0.1,
        "statistics.variance_field.h1": 0.01,
        "statistics.quantities.integral.bias": 0.01,
        "statistics.quantities.integral.mean": 1.01,
        "cost.train_samples": 2,
    }
    for path, factor in edits.items():
        RECORD.write_text(scaled(original, path, factor))
        assert "it states" in cli("verify runs --refit", status=1).out, path


@pytest.mark.parametrize(("metric", "scale"), [("mrh1_ref", 1.05), ("mrl2_ref", 1.0126)])
def test_a_refit_must_give_the_same_verdict_on_each_floor(cli, metric, scale):
    original = train_elsewhere(cli, scale)
    times_the_floor = original["metrics"][metric] / original["floor"][metric]
    assert 1.06 < times_the_floor < 1.3
    RECORD.write_text(scaled(original, f"metrics.{metric}", 1.02 / times_the_floor))
    said = cli("verify runs --refit", status=1).out
    assert f"it states {metric} at 1.020 times the floor" in said


def test_new_weights_keep_no_figure_of_the_old_ones(cli):
    original = train_elsewhere(cli, 1.1)
    stale = 12345.0
    original["cost"] |= dict.fromkeys(["speedup", "train_seconds", "solve_seconds"], stale)
    original["timing"]["speedup"] = [stale] * 3
    original["solver_curve"] = [[stale, stale]]
    original["environment"]["hardware"] = f"processor {stale}"
    original["retimed"] = {"hardware": f"processor {stale}"}
    price = {"method": "model-mc", "solves": stale, "is_projected": False}
    original["statistics"]["estimates"] = [price | {"quantity": "integral", "tolerance": 0.01}]
    original["posteriors"] = {"plan": {}, "prices": [price | {"r_hat": 1}]}
    RECORD.write_text(json.dumps(original))
    cli("verify runs --refit --keep")
    assert str(stale) not in RECORD.read_text()
    kept = json.loads(RECORD.read_text())
    assert kept["history"] == [[0, 0.5], [1, 1.001]] and kept["cost"]["speedup"] > 0
    assert kept["validation_mrh1"] == pytest.approx(1.1 * 1.00001 - 1, rel=1e-6)
    assert "1 verified" in cli("verify runs --tolerance 0").out
    assert "0 to run" in cli("run --suite tiny.toml --model mine.py --seeds 1").out
