import json
import shutil
from pathlib import Path

import pytest

from support import adapter, scores, tiny_suite, write


def scale_errors(path, factor):
    """Edit a record's MRH1 so that it stays consistent with itself."""
    record = json.loads(path.read_text())
    record["metrics"]["mrh1"] *= factor
    record["groups"]["mrh1"]["errors"] = [e * factor**2 for e in record["groups"]["mrh1"]["errors"]]
    path.write_text(json.dumps(record))


@pytest.fixture
def two_records(cli):
    cli(f"run --suite {tiny_suite()} --case uniform-10 --case uniform-11 --model {adapter('mine')}")
    return Path("runs/results/tiny/uniform-10/mine/seed-0.json")


def test_an_edited_score_fails_verify(cli, two_records):
    assert "2 verified, 0 failed" in cli("verify runs --suite tiny").out
    assert "unknown suite" in cli("verify runs --suite full", status=2).err
    record = json.loads(two_records.read_text())
    record["metrics"]["mrh1"] /= 2
    two_records.write_text(json.dumps(record))
    assert "edited or damaged" in cli("verify runs", status=1).out
    assert "edited or damaged" in cli("leaderboard runs", status=2).err
    record["groups"]["mrh1"]["errors"] = [e / 4 for e in record["groups"]["mrh1"]["errors"]]
    two_records.write_text(json.dumps(record))
    assert "but recomputing gives" in cli("verify runs", status=1).out


def test_a_swapped_checkpoint_fails_verify_and_the_next_run_mends_it(cli, two_records):
    expected = scores()
    first, second = sorted(Path("runs/checkpoints").rglob("state.safetensors"))
    shutil.copy(second, first)
    assert "not the one that it was scored with" in cli("verify runs", status=1).out
    cli("run --suite tiny.toml --model mine.py")
    cli("verify runs")
    assert scores() == expected
    shutil.rmtree("runs/checkpoints")
    assert "is missing" in cli("verify runs", status=1).out


def test_verify_runs_no_code_that_the_user_did_not_name(cli, two_records):
    assert "pass --trust" in cli("verify runs --data-dir other", status=1).out
    cli("verify runs --data-dir other --model mine.py --case uniform-10")


def test_verify_allows_other_arithmetic_but_no_edit(cli, monkeypatch):
    write(
        "fine.toml",
        'extends = "full"\ncases = ["uniform-10"]\nreference_cells = 320\n'
        "samples.test = 2\noptions.vcycle-net.epochs = 0",
    )
    cli("run --suite fine.toml --model vcycle-net --seeds 1 --threads 1")
    monkeypatch.setenv("ATEN_CPU_CAPABILITY", "default")
    cli("verify runs --device cpu")
    (path,) = Path("runs/results").rglob("*.json")
    record = json.loads(path.read_text())
    assert record["metrics"]["mrh1"] < 1e-5
    scale_errors(path, 0.9)
    assert "but recomputing gives" in cli("verify runs", status=1).out


def test_refit_repeats_a_training_and_allows_a_spread_only_on_another_path(cli):
    cli(f"run --suite {tiny_suite()} --model unet")
    shutil.rmtree("runs/checkpoints")
    (path,) = Path("runs/results").rglob("*.json")
    assert "to the same score" in cli("verify runs --refit --tolerance 0").out
    assert not Path("runs/checkpoints").exists()
    scale_errors(path, 0.95)
    assert "but recomputing gives" in cli("verify runs --refit", status=1).out
    record = json.loads(path.read_text())
    record["options"]["learning_rate"] *= 1.1
    path.write_text(json.dumps(record))
    assert "fitted again, to mrh1 = " in cli("verify runs --refit").out
    scale_errors(path, 0.5)
    assert "but recomputing gives" in cli("verify runs --refit", status=1).out


def test_refit_skips_a_shortened_row_and_excuses_no_swapped_checkpoint(cli, two_records):
    first, second = sorted(Path("runs/checkpoints").rglob("state.safetensors"))
    shutil.copy(second, first)
    shutil.rmtree(second.parent)
    record = json.loads(two_records.read_text()) | {"shortened": True, "seed": 1}
    two_records.with_name("seed-1.json").write_text(json.dumps(record))
    assert "1 verified, 1 failed, 1 skipped" in cli("verify runs --refit", status=1).out
