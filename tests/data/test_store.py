import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray

import bench_pde
from bench_pde.data import build
from bench_pde.data.build import build_shards, missing_shards
from bench_pde.data.samples import Samples
from support import chunks, generated, skfem_solve, start, tiny_suite


@pytest.fixture
def split(tmp_path):
    wanted = generated(tmp_path / "data", "lognormal-10", 10, 260).split("validation")
    build_shards(wanted.shards, 1)
    return wanted


def test_a_dataset_is_lazy_self_describing_and_right():
    data = bench_pde.load_dataset("cookie-fixed-16", "test", suite="smoke")
    assert data.u.chunks and data.kappa.chunks
    assert (data.y.dims, data.u.dims) == (("sample", "parameter"), ("sample", "x1", "x2"))
    assert (data.attrs["case"], data.attrs["cells"], data.u.shape) == (
        "cookie-fixed-16",
        20,
        (12, 21, 21),
    )
    case = bench_pde.get_case("cookie-fixed-16")
    assert np.array_equal(data.kappa[5], case.coefficient(data.y[5], 20))
    assert data.u[5].values == pytest.approx(skfem_solve(data.kappa[5].values), abs=1e-10)


def test_a_shard_is_plain_zarr_and_keeps_its_boundary_zeros(split):
    opened = xarray.open_zarr(split.shards[1].path, consolidated=False)
    assert np.array_equal(opened.u, split.u[128:256])
    assert (opened.u[:, [0, -1]] == 0).all() and (opened.u[:, :, [0, -1]] == 0).all()


def test_a_smaller_set_is_a_prefix_and_builds_no_more_than_it_needs(split, tmp_path):
    fewer = replace(split.source, root=tmp_path / "other").split("validation", 5)
    assert np.array_equal(fewer.u, split.u[:5])
    assert [path.name for path in fewer.source.root.rglob("*.zarr")] == ["0000000-0000005.zarr"]


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def swap_in_the_first_shard(shard):
    first = shard.recipe.shards(260)[0]
    shutil.copytree(first.path, shard.path, dirs_exist_ok=True)
    shutil.copy(first.manifest_path, shard.manifest_path)


DAMAGE = {
    "deleted chunk": lambda shard: (shard.path / "u/c/0/0/0").unlink(),
    "truncated chunk": lambda shard: (shard.path / "u/c/0/0/0").write_bytes(b"\0" * 1000),
    "flipped bit": lambda shard: flip_a_bit(shard.path / "u/c/0/0/0"),
    "deleted group": lambda shard: shutil.rmtree(shard.path),
    "deleted manifest": lambda shard: shard.manifest_path.unlink(),
    "cut manifest": lambda shard: shard.manifest_path.write_text('{"samples": {"u'),
    "damaged metadata": lambda shard: flip_a_bit(shard.path / "u/zarr.json"),
    "another shard's files": swap_in_the_first_shard,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_noticed_and_only_that_shard_is_rebuilt(split, damage):
    view, shard = split.u, split.shards[1]
    expected = view[:]
    DAMAGE[damage](shard)
    assert missing_shards(split.shards) == [shard]
    assert np.array_equal(view[:], expected)
    build_shards(missing_shards(split.shards), 1)
    assert missing_shards(split.shards) == []


def test_one_worker_four_workers_and_two_processes_store_the_same_bits(cli):
    line = f"build --suite {tiny_suite('samples.train = 600')} --data-dir"
    cli(f"{line} one --workers 1")
    cli(f"{line} four --workers 4")
    for process in [start(f"{line} shared") for _ in range(2)]:
        output, _ = process.communicate()
        assert process.returncode == 0, output
    assert len(chunks("one")) == 17
    assert chunks("one") == chunks("four") == chunks("shared")


def test_too_little_space_is_said_before_the_build(cli, monkeypatch):
    monkeypatch.setattr(build, "free_bytes", lambda _: 10**6)
    assert "too little disk space" in cli("build --suite smoke --data-dir d", status=2).err
    assert not Path("d").exists()


def test_lazy_arrays_index_like_numpy(split):
    lazy = split.u
    array = np.asarray(lazy)
    keys = [
        3,
        -1,
        slice(120, 140, 3),
        [259, 0, 0],
        (..., 2),
        ([1, 2], [3, 4]),
        (5, slice(2), [1, 2]),
    ]
    for key in [*keys, (slice(4), None), np.arange(260) % 2 == 0, slice(0)]:
        assert np.array_equal(lazy[key], array[key])
    assert lazy.mean(axis=0) == pytest.approx(array.mean(0))


def test_galerkin_targets_solve_each_sample_only_up_to_its_level(tmp_path, monkeypatch):
    solved = []

    def counting(kappa, tolerance, cells, **posed):
        solved.append(cells or 20)
        return bench_pde.solve(kappa, tolerance, cells=cells)

    monkeypatch.setattr("bench_pde.fem.darcy.solve", counting)
    train = generated(tmp_path, "cookie-fixed-16", 20, 12).split("train")
    samples = Samples(train, [12, 6, 3], galerkin=True)
    build_shards([shard for split in samples.stored_splits() for shard in split.shards], 1)
    assert [solved.count(cells) for cells in (5, 10, 20)] == [12, 6, 3]
    fine = bench_pde.recompose(samples.corrections([2]))[0]
    assert fine == pytest.approx(skfem_solve(samples.kappa[2]), abs=1e-7)
    middle = bench_pde.recompose(samples.corrections([5], 2))[0]
    assert middle == pytest.approx(bench_pde.solve(samples.kappa[5], cells=10), abs=1e-7)
    with pytest.raises(IndexError):
        samples.corrections([5])
