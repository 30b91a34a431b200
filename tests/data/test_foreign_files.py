"""Files that a user keeps in a data directory are never removed, and take none of its limit."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.data.build import build_shards
from bench_pde.data.room import Room
from support import FIXTURES, generated, write


def built(case, root="data"):
    shards = generated(Path(root).absolute(), case, 10, 8).split("train").shards
    build_shards(shards, 1)
    return shards[0]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def make_room(gigabytes, checkpoints=None):
    root = Path("data").absolute()
    wanted = generated(root, "uniform-9", 10, 8).split("train").shards
    with Room.of(root, gigabytes, checkpoints).holding(wanted):
        pass


def test_a_full_disk_limit_removes_our_shards_alone_and_names_them(capsys):
    shard, other = built("uniform-1"), built("uniform-2")
    ours = contents("data/v1")
    folder = shard.path.parent
    shutil.copytree(folder.parent, f"data/v1/old-{folder.parent.name}")
    shutil.copytree(folder, folder.with_name("train-20-multigrid"))
    for path in (
        "data/v1/survey/raw/notes.txt",
        "data/v1/survey/raw/0000000-0000008.json",
        "data/v1/survey/raw/0000000-0000008.zarr/zarr.json",
        "data/in-use/notes.txt",
        "data/in-use/notes.lock",
        folder / "notes.txt",
        shard.path / "u/notes.txt",
    ):
        write(path, "the only copy")
    foreign = {path: content for path, content in contents("data").items() if path not in ours}
    make_room(1e-9)
    assert contents("data") == foreign
    assert not other.path.parent.parent.exists()
    said = capsys.readouterr().out
    assert said.count("Removed") == 2 and str(folder) in said and str(other.path.parent) in said


def test_data_behind_a_link_stays():
    case_folder = built("uniform-1", "elsewhere").path.parent.parent
    before = contents(case_folder)
    Path("data/v1").mkdir(parents=True)
    Path("data/v1", case_folder.name).symlink_to(case_folder)
    make_room(1e-9)
    assert contents(case_folder) == before


def test_other_files_do_not_count_towards_the_limit():
    shard = built("uniform-1")
    for path in ("data/v1/survey/raw/scans.bin", "runs/checkpoints/mine/a/b/c/weights.bin"):
        write(path, "x" * 10**6)
    make_room(1e-4, Path("runs/checkpoints"))
    assert shard.is_intact()
    write(f"runs/checkpoints/smoke/uniform-1/mean/seed-0-{16 * 'a'}/model/weights", "x" * 10**6)
    make_room(1e-4, Path("runs/checkpoints"))
    assert not shard.path.exists()


@pytest.mark.parametrize("release", ["v1", "f4cd6cb"])
def test_shards_of_earlier_releases_are_known_as_ours(release):
    shutil.copytree(FIXTURES / release / "data/v1", "data/v1")
    make_room(1e-9)
    assert not list(Path("data/v1").rglob("*.zarr"))


def test_rebuilding_a_damaged_shard_keeps_what_a_user_put_into_it():
    shard = built("uniform-1")
    notes = write(shard.path / "flux/notes.txt", "the only copy")
    shard.manifest_path.unlink()
    assert built("uniform-1").is_intact() and notes.read_text() == "the only copy"


def test_an_import_keeps_hidden_files_that_are_not_its_own():
    write("data/imported/.download.lock", "the only copy")
    write("data/imported/.download.partial/first.bin", "the only copy")
    before = contents("data")
    kappa = np.ones((9, 3, 3)).cumsum(0)
    bench_pde.import_data(kappa=kappa, u=1 / kappa, name="mine", data_dir="data")
    assert before.items() < contents("data").items()


def test_data_leaves_the_cache_only_once_an_equal_copy_exists(monkeypatch, tmp_path):
    monkeypatch.delenv("BENCH_PDE_DATA")
    for name in ("HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME"):
        monkeypatch.setenv(name, str(tmp_path / name))
    cache, home = (Path(name, "bench_pde/imported") for name in ("XDG_CACHE_HOME", "XDG_DATA_HOME"))
    for folder in (cache, home):
        shutil.copytree(FIXTURES / "bb6bf9b/data/imported", folder)
    next(home.rglob("u.npy")).write_bytes(b"cut short")
    write(cache / "drafts/manifest.json", "the only copy")
    before = contents(cache)
    data = bench_pde.load_dataset("pairs", suite=FIXTURES / "bb6bf9b/pairs.toml")
    given = np.load(FIXTURES / "bb6bf9b/pairs.npz")["u"]
    assert np.array_equal(data.u, given[-len(data.u) :]) and contents(cache) == before
