"""A run keeps within its allowance of disk, and removes only what can be made again."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.data import room
from support import adapter, generated, records, scores, write

# One case has 0.47 MB of data, so this has room for one and not for two.
TIGHT = "--disk-gb 0.0009"
SUITE = 'extends = "smoke"\ncases = ["uniform-1", "uniform-2", "uniform-3"]\nsamples.train = 200'


def stored():
    return sorted(path.parent.name[:9] for path in Path("data").glob("v1/*/train-*"))


@pytest.fixture
def run(cli):
    write("three.toml", SUITE)
    return lambda more, **how: cli(f"run --suite three.toml --data-dir data {more}", **how)


def test_a_tight_run_goes_seed_by_seed_and_scores_as_a_roomy_one(run):
    size = "sum(os.path.getsize(f'{a}/{n}') for a, _, b in os.walk('data/v1') for n in b)"
    mine = adapter("mine", fit=f"self.mean *= 1 + self.task.seed; print('size', {size})")
    write(mine, mine.read_text().replace("stochastic = False", "pass"))
    bench_pde.import_data(
        {"kappa": np.ones((9, 3, 3)).cumsum(0), "u": np.ones((9, 3, 3))},
        name="kept",
        data_dir="data",
    )
    imported = sorted(Path("data/imported").rglob("*"))
    out = run(f"--model {mine} --seeds 2 {TIGHT}").out
    order = re.findall(r"\] uniform-(\d) mine seed (\d)", out)
    assert order == [(case, seed) for seed in "01" for case in "123"]
    assert "case by case" in out and max(map(int, re.findall(r"size (\d+)", out))) < 900_000
    assert imported == sorted(Path("data/imported").rglob("*"))
    assert len(list(Path("runs/checkpoints").rglob("state.safetensors"))) == 6
    run(f"--model {mine} --seeds 2 --out roomy")
    assert scores() == scores("roomy") and len(stored()) == 3


def test_data_in_use_stays_until_its_user_is_gone(run):
    run("--model mean --case uniform-1")
    shards = generated(Path("data").absolute(), "uniform-1", 20, 200).split("train").shards
    with room.in_use(shards):
        run(f"--model mean --case uniform-2 {TIGHT}")
        assert stored() == ["uniform-1", "uniform-2"]
        # What a killed run leaves: its list, and no lock.
        shutil.copy(next(Path("data/in-use").glob("*.txt")), "list")
    shutil.copy("list", f"data/in-use/{32 * 'a'}.txt")
    run(f"--model mean --case uniform-3 {TIGHT}")
    assert stored() == ["uniform-3"] and not list(Path("data/in-use").glob("*.txt"))


def test_a_small_disk_is_an_allowance_too_and_verify_keeps_to_it(run, cli, monkeypatch):
    def free(_):
        return room.SPARE_BYTES + 900_000 - room.stored_bytes(Path("data"))

    monkeypatch.setattr(room, "free_bytes", free)
    run("--model mean")
    assert len(records()) == 3 and stored() == ["uniform-3"]
    assert "3 verified" in cli("verify runs --data-dir data").out and free(None) > 0


def test_the_default_allowance_keeps_what_was_built_beyond_it(run, cli, monkeypatch):
    cli("build --suite three.toml --data-dir data")
    monkeypatch.setattr(room, "DEFAULT_GIGABYTES", 1e-4)
    run("--model mean")
    assert len(stored()) == 3


@pytest.mark.parametrize(
    ("variable", "flag", "message"),
    [
        ("", "--disk-gb 0.0001", "the data of uniform-3 needs 0.4 MB, but the disk limit"),
        ("0.0001", "", "Raise --disk-gb"),
        ("much", "", "BENCH_PDE_DISK_GB must be positive"),
        ("", "--disk-gb -1", "--disk-gb must be positive"),
    ],
)
def test_an_allowance_that_cannot_work_is_refused(run, monkeypatch, variable, flag, message):
    monkeypatch.setenv(room.VARIABLE, variable)
    assert message in run(f"--model mean {flag}", status=2).err and not stored()
