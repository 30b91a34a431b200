"""Predictions that are 1 % off score 0.01 however they are saved, or the cause is named."""

import os
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import xarray

import bench_pde
from bench_pde.scoring.likely_mistakes import likely_mistakes
from support import records

WHERE = {"suite": "smoke", "case": "uniform-10"}


@pytest.fixture(scope="module")
def u():
    return bench_pde.load_dataset(**WHERE).u.values


def mrh1(given, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=UserWarning, module=__name__)
        return bench_pde.evaluate(given, **WHERE, **options)["mrh1"]


def pt(content):
    torch.save(content, "p.pt")
    return "p.pt"


def npz(*arrays, **named):
    np.savez("p.npz", *arrays, **named)
    return "p.npz"


def mat(**named):
    scipy.io.savemat("p.mat", named)
    return "p.mat"


def h5(named):
    with h5py.File("p.h5", "w") as file:
        file.update(named)
    return "p.h5"


def folder(named, save=np.save):
    Path("p").mkdir()
    Path("p/README.txt").write_text("Notes")
    for name, array in named.items():
        save(f"p/{name}", array)
    return "p"


def nc(array, engine, **encoding):
    data = xarray.Dataset({"u": (("sample", "x1", "x2"), array)})
    data.to_netcdf("p.nc", engine=engine, encoding={"u": encoding})
    return "p.nc"


def cells(parts):
    array = np.empty(len(parts), object)
    array[:] = list(parts)
    return array


def batches(p):
    return list(torch.tensor(p).split(5))


ORDINARY = {
    "a list of batches": lambda p, u: batches(p),
    "a generator of samples": lambda p, u: iter(p),
    "stacked batches": lambda p, u: p.reshape(3, 4, 1, 21, 21),
    "nested lists": lambda p, u: p.tolist(),
    "saved batches beside the truth": lambda p, u: pt(
        {"pred": batches(p), "target": torch.tensor(u)}
    ),
    "a dictionary for each batch": lambda p, u: pt(
        [{"y_hat": a, "y": b} for a, b in zip(batches(p), batches(u), strict=True)]
    ),
    "numbered arrays": lambda p, u: npz(*p),
    "numbered datasets": lambda p, u: h5({f"sample{k}/uPred": one for k, one in enumerate(p)}),
    "a cell array": lambda p, u: mat(U=cells(p)),
    "a struct": lambda p, u: mat(run={"u_true": u, "u_pred": p}),
    "a folder of samples": lambda p, u: folder({f"u_{k + 1}.npy": one for k, one in enumerate(p)}),
    "a folder of batches": lambda p, u: folder(
        {f"{5 * k}.pt": one for k, one in enumerate(batches(p))},
        lambda path, a: torch.save(a, path),
    ),
    "beside its grid": lambda p, u: npz(u=p, X=np.ones((21, 21)), y=np.ones((12, 10))),
    "a dataset": lambda p, u: xarray.Dataset({"u": (("s", "a", "b"), p)}),
    "scaled floats": lambda p, u: nc(p, "h5netcdf", dtype="f4", scale_factor=0.01, add_offset=0.03),
    "packed integers": lambda p, u: nc(p, "h5netcdf", dtype="i4", scale_factor=1e-9, _FillValue=-1),
    "packed NetCDF 3": lambda p, u: nc(
        p, "scipy", dtype="i4", scale_factor=1e-9, add_offset=0.5, _FillValue=1
    ),
}


@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_predictions_score_like_one_array(form, u):
    assert mrh1(ORDINARY[form](1.01 * u, u)) == pytest.approx(0.01, rel=1e-4)


def partly_written(p, **options):
    with h5py.File("p.h5", "w") as file:
        file.create_dataset("u", p.shape, "f8", **options)[:8] = p[:8]
    return "p.h5"


def mapped(p):
    np.lib.format.open_memmap("p.npy", "w+", p.dtype, p.shape)[:2] = p[:2]
    if 512 * os.stat("p.npy").st_blocks >= p.nbytes:  # noqa: PTH116
        pytest.skip("this file system has no holes")
    return "p.npy"


def with_gap(p):
    return np.where(np.arange(12)[:, None, None] == 7, np.nan, p)


REFUSED = {
    "cell centres beside the truth": (
        lambda p, u: npz(pred=p[:, 1:, 1:], target=u),
        "'pred'.*wrong grid",
    ),
    "the same, without telling names": (lambda p, u: npz(p[:, 1:, 1:], u), "only 'arr_1' fits"),
    "too few beside a rival's": (
        lambda p, u: h5({"mine": p[:11], "theirs": p}),
        "'mine'.*11 samples",
    ),
    "whole numbers beside the truth": (lambda p, u: mat(a1=p.astype(int), u=u), "only 'u' fits"),
    "only the truth and a loss": (
        lambda p, u: npz(target=u, loss=np.ones(3)),
        "may not hold the predictions",
    ),
    "the truth under a harmless name": (lambda p, u: npz(u=u, z=p.ravel()[:-1]), "truth itself"),
    "pairs": (lambda p, u: pt([*zip(batches(p), batches(u), strict=True)]), "several arrays fit"),
    "a missing file": (
        lambda p, u: folder({f"{k + (k > 4)}.npy": one for k, one in enumerate(p)}),
        "between '4' and '6'",
    ),
    "unwritten chunks": (lambda p, u: partly_written(p, chunks=(1, 21, 21)), "never written"),
    "an unwritten end": (lambda p, u: partly_written(p), "never written"),
    "half a chunk": (lambda p, u: partly_written(p, chunks=(6, 7, 21)), "never written"),
    "a hole in a memory map": (lambda p, u: mapped(p), "never written"),
    "a mask": (lambda p, u: np.ma.array(p, mask=np.isnan(with_gap(p))), "sample 7 holds NaN"),
    "a missing value": (
        lambda p, u: nc(with_gap(p), "scipy", missing_value=-9.0, _FillValue=None),
        "sample 7 holds NaN",
    ),
    "a packed fill value": (
        lambda p, u: nc(with_gap(p), "h5netcdf", dtype="i2", scale_factor=1e-5, _FillValue=-1),
        "sample 7 holds NaN",
    ),
}


@pytest.mark.parametrize("form", REFUSED)
def test_what_would_be_misread_is_refused(form, u):
    make, message = REFUSED[form]
    with pytest.raises(bench_pde.UsageError, match=message):
        mrh1(make(1.01 * u, u))


MISTAKES = {
    "standardised": (lambda p: (p - p.mean()) / p.std(), "normalised units"),
    "standardised at each node": (
        lambda p: (p - p.mean(0)) / (p.std(0) + 1e-5),
        "normalised units",
    ),
    "other units": (lambda p: 100 * p, "normalised units"),
    "shuffled": (lambda p: p[np.random.default_rng(0).permutation(12)], "another order"),
    "sorted as text": (lambda p: p[sorted(range(12), key=str)], "another order"),
    "a dropped batch": (lambda p: p * (np.arange(12) < 10)[:, None, None], "all zero"),
    "upside down": (lambda p: p[:, :, ::-1], "flipped along x2"),
}


@pytest.mark.parametrize("form", MISTAKES)
def test_a_likely_mistake_draws_a_warning_and_is_scored_as_given(form, u):
    change, message = MISTAKES[form]
    given = change(1.001 * u)
    with pytest.warns(UserWarning, match=message):
        found = bench_pde.evaluate(given, **WHERE)["mrh1"]
    assert found == pytest.approx(bench_pde.mean_relative_error(given, u))


def test_honest_poor_predictions_draw_none(u):
    assert [mrh1(0 * u), mrh1(1.1 * u)] == pytest.approx([1, 0.1])
    assert mrh1(np.broadcast_to(u.mean(0), u.shape)) < 0.03


def test_score_says_what_it_scored_and_keeps_the_warning_of_a_perfect_score(cli, u):
    line = "score --suite smoke --case uniform-10 --name"
    assert "Scored 'pred' of shape" in cli(f"{line} a {npz(pred=0 * u, target=u)}").out
    with pytest.warns(UserWarning, match="perfect"):
        cli(f"{line} b p.npz --array target")
    a, b = (records()["uniform-10", name, 0] for name in "ab")
    assert (a["metrics"]["mrh1"], a["note"]) == (1, "") and "perfect" in b["note"]


@pytest.mark.parametrize("count", [12, 32, 128, 1024])
def test_a_weak_model_draws_no_warning_of_its_order_and_a_fair_one_that_is_shuffled_does(count):
    """Samples that differ mostly in one direction find close neighbours by luck."""
    for seed in range(20):
        random = np.random.default_rng(seed)
        modes = random.normal(size=(6, 5, 5)) / np.arange(1, 7)[:, None, None] ** 2
        truth, other = 20 + np.tensordot(random.normal(size=(2, count, 6)), modes, 1)
        assert not likely_mistakes(0.6 * truth + 0.8 * other - 8, truth)
        fair = truth + (0.02 if count < 1024 else 0.2) * (other - 20)
        assert "another order" in likely_mistakes(np.roll(fair, 1, 0), truth)["looks shuffled"]
