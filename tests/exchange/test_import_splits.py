"""Imported samples are split at random, never twice, for good, and kept outside the cache."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

import bench_pde
from bench_pde import UsageError, import_data
from bench_pde.exchange.import_splits import drawn
from support import FIXTURES, write

SPLITS = ("train", "validation", "test")


def numbered(numbers):
    """Each sample's kappa is its number."""
    kappa = np.multiply.outer(np.array(numbers, float), np.ones((5, 5)))
    return {"kappa": kappa, "u": 1 / kappa}


def numbers_in(suite, case="mine"):
    found = (bench_pde.load_dataset(case, split, suite=suite) for split in SPLITS)
    return [one["kappa"].values[:, 0, 0].tolist() for one in found]


def test_a_sorted_file_gives_splits_that_are_alike_and_the_same_on_any_grid():
    splits = numbers_in(import_data(numbered(range(1, 501)), name="mine"))
    assert sorted(np.concatenate(splits)) == [*range(1, 501)]
    assert [*map(len, splits)] == [400, 50, 50]
    assert all(200 < np.mean(one) < 300 for one in splits)
    assert numbers_in(import_data(numbered(range(1, 501)), name="thin", every=2), "thin") == splits


@given(st.lists(st.integers(0, 30), min_size=30, max_size=60), st.integers(0, 5))
def test_equal_inputs_never_lie_in_two_splits(inputs, tested):
    inputs = np.array([*range(31, 40), *inputs])
    sizes = {"train": len(inputs) - tested} | ({"test": tested} if tested else {})
    rows = drawn(inputs[:, None], sizes, {"validation": 3, "test": tested or 3})
    kinds = [set(inputs[rows[name]]) for name in SPLITS]
    assert sum(map(len, kinds)) == len(set().union(*kinds)) == len(set(inputs))


def test_given_splits_are_kept_and_training_loses_what_repeats_them(capsys):
    train, validation, test = numbered(range(1, 11)), numbered([20, 21]), numbered([30, 3])
    expected = [[1, 2, *range(4, 11)], [20, 21], [30, 3]]
    assert numbers_in(import_data(train, test, validation=validation, name="mine")) == expected
    assert "Left out: 1 " in capsys.readouterr().out
    parts = {"train": train, "val": validation, "test": test}
    together = {f"{role}_{k}": one[role] for k, one in parts.items() for role in one}
    assert numbers_in(import_data(together, name="named"), "named") == expected
    with pytest.raises(UsageError, match="all repeat"):
        import_data(numbered([1] * 20), name="same")


def test_data_that_was_stored_with_its_last_samples_held_out_keeps_its_splits():
    shutil.copytree(FIXTURES / "bb6bf9b", ".", dirs_exist_ok=True)
    before = Path("pairs.toml").read_text()
    shutil.rmtree("data")
    import_data("pairs.npz", name="pairs", data_dir="data")
    assert Path("pairs.toml").read_text() == before
    test = bench_pde.load_dataset("pairs", suite="pairs.toml", data_dir="data")["u"]
    np.testing.assert_array_equal(test, np.load("pairs.npz")["u"][-len(test) :])


def test_imported_data_outlives_the_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("BENCH_PDE_DATA")
    for name in ("HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME"):
        monkeypatch.setenv(name, str(tmp_path / name))
    cache, earlier = tmp_path / "XDG_CACHE_HOME/bench_pde", FIXTURES / "bb6bf9b"
    shutil.copytree(earlier / "data/imported", cache / "imported")
    first = bench_pde.load_dataset("pairs", suite=earlier / "pairs.toml")["u"].values
    suite = import_data(numbered(range(1, 11)), name="mine")
    shutil.rmtree(cache)
    assert sum(map(len, numbers_in(suite))) == 10
    assert (bench_pde.load_dataset("pairs", suite=earlier / "pairs.toml")["u"] == first).all()


def test_a_trained_model_predicts_without_its_data():
    model = """
        import bench_pde, torch
        class Net(bench_pde.TorchBaseline):
            def network(self): return torch.nn.Conv2d(1, 1, 3, padding=1)
    """
    data = numbered(range(1, 21)) | {"y": np.arange(40.0).reshape(20, 2)}
    suite = import_data(data, name="mine", data_dir="data")
    bench_pde.run(suite, write("net.py", model), data_dir="data", workers=1)
    kappa = data["kappa"][3]
    before = bench_pde.load_model("runs", "net", "mine", data_dir="data")(kappa=kappa)
    shutil.rmtree("data")
    shutil.move("runs", "copied")
    assert (bench_pde.load_model("copied", "net.py", "mine")(kappa=kappa) == before).all()
