import os
import pickle
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import xarray

import bench_pde
from bench_pde.data.arrays import layouts
from bench_pde.exchange import export
from support import adapter, records

WHERE = {"suite": "smoke", "case": "uniform-10"}
SCORE = "score --suite smoke --case uniform-10 --name outside"


@pytest.fixture(scope="module")
def truth():
    return bench_pde.load_dataset(**WHERE).load()


@pytest.fixture
def predicted(truth, monkeypatch):
    """Asymmetric, different for each sample, exact in float32, and read in several batches."""
    monkeypatch.setattr(layouts, "BATCH_BYTES", 5 * 8 * 21**2)
    return (truth.u.values * truth.kappa.values**0.01).astype(np.float32).astype(np.float64)


def to_hdf5(path, array, **options):
    with h5py.File(path, "w", **options) as file:
        file.create_dataset("group/anything", data=array, compression="gzip")
        file["loss"] = np.zeros(7)


def to_matlab_73(path, array):
    to_hdf5(path, array.T, userblock_size=512)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def to_netcdf(path, array, engine):
    dimensions = [f"d{axis}" for axis in range(array.ndim)]
    xarray.Dataset({"field": (dimensions, array)}).to_netcdf(path, engine=engine)


def as_tensor(array):
    return torch.tensor(array.astype(array.dtype.newbyteorder("=")), requires_grad=True)


WRITERS = {
    "p.npy": np.save,
    "p.npz": lambda path, a: np.savez(path, whatever=a, y=np.zeros((12, 10))),
    "compressed.npz": np.savez_compressed,
    "p.pt": lambda path, a: torch.save(as_tensor(a), path),
    "dict.pt": lambda path, a: torch.save({"out": {"u": as_tensor(a)}, "epoch": 3}, path),
    "p.h5": to_hdf5,
    "p4.nc": partial(to_netcdf, engine="h5netcdf"),
    "p3.nc": partial(to_netcdf, engine="scipy"),
    "p5.mat": lambda path, a: scipy.io.savemat(path, {"U": a}, do_compression=True),
    "p73.mat": to_matlab_73,
}
FORMS = {
    "plain": lambda a: a,
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "column-major": np.asfortranarray,
    "channel first": lambda a: a[:, None],
    "channel last": lambda a: a[..., None],
    "samples last": lambda a: a.transpose(1, 2, 0),
    "flattened": lambda a: a.reshape(12, -1),
    "one vector": np.ravel,
    "interior": lambda a: a[:, 1:-1, 1:-1],
    "flattened interior": lambda a: a[:, 1:-1, 1:-1].reshape(12, -1, 1),
}


@pytest.mark.parametrize("file", WRITERS)
def test_every_form_in_every_file_scores_the_same(file, predicted, truth):
    expected = bench_pde.evaluate(predicted, **WHERE)
    assert expected["mrh1"] == pytest.approx(bench_pde.mean_relative_error(predicted, truth.u))
    for name, form in FORMS.items():
        WRITERS[file](file, form(predicted))
        assert bench_pde.evaluate(file, **WHERE) == expected, name


def test_outside_and_inside_scoring_agree(cli):
    inside = adapter("inside", body="return self.mean / kappa")
    cli(f"run --suite smoke --case uniform-10 --model {inside}")
    for split in ("train", "test"):
        cli(f"export --suite smoke --case uniform-10 --split {split} --to {split}.npz")
    np.save("p.npy", np.load("train.npz")["u"].mean(0, np.float64) / np.load("test.npz")["kappa"])
    cli(f"{SCORE} p.npy --train-seconds 60")
    ours, theirs = (records()["uniform-10", name, 0] for name in ("inside", "outside"))
    assert theirs["metrics"] == pytest.approx(ours["metrics"], rel=1e-12)
    assert (theirs["source"], theirs["cost"]["parameters"]) == ("predictions", None)
    board = Path("runs/index.html").read_text()
    assert "outside (from predictions)" in board and "self-reported: not stated" in board
    np.save("p.npy", np.zeros((12, 21, 21)))
    assert "already holds a different record" in cli(f"{SCORE} p.npy", status=2).err
    cli(f"{SCORE} p.npy --replace")
    assert len(list(Path("runs/superseded").rglob("*.json"))) == 1


class Payload:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def with_nan(array):
    array[7, 3, 3] = np.nan
    return array


BROKEN = {
    "has 11 samples, but the test split has 12": lambda a: np.save("p.npy", a[:11]),
    "has the wrong grid": lambda a: np.save("p.npy", a[:, 1:, 1:]),
    "test sample 7 holds NaN": lambda a: np.save("p.npy", with_nan(a)),
    "too large to score": lambda a: np.save("p.npy", a * 1e300),
    "is empty": lambda a: Path("p.npy").touch(),
    "several arrays fit": lambda a: np.savez("p.npz", a=a, b=a),
    "holds complex128": lambda a: np.save("p.npy", a + 0j),
    "is not a .npy": lambda a: Path("p.npy").write_text("1, 2, 3"),
    "Python objects": lambda a: np.save("p.npy", np.array([Payload()])),
    "pickled objects": lambda a: torch.save({"u": Payload()}, "p.pt"),
    "never loaded": lambda a: Path("p.pt").write_bytes(pickle.dumps(Payload(), protocol=2)),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_file_exits_with_status_2_and_its_cause(cli, predicted, message):
    BROKEN[message](predicted)
    (path,) = Path().iterdir()
    assert message in cli(f"{SCORE} {path}", status=2).err
    assert list(Path().iterdir()) == [path]


@pytest.mark.parametrize("file", WRITERS)
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.98])
def test_a_cut_file_is_called_cut(cli, predicted, file, kept):
    WRITERS[file](file, predicted)
    os.truncate(file, int(kept * Path(file).stat().st_size))
    assert "cut short" in cli(f"{SCORE} {file}", status=2).err


def test_transposed_predictions_get_a_warning(predicted, recwarn):
    bench_pde.evaluate(predicted, **WHERE)
    assert not [warning for warning in recwarn if "transposed" in str(warning.message)]
    with pytest.warns(UserWarning, match="transposed"):
        assert bench_pde.evaluate(predicted.swapaxes(1, 2), **WHERE)["mrh1"] > 5e-3


def read_matlab_73(path):
    assert scipy.io.matlab.matfile_version(path) == (2, 0)
    with h5py.File(path) as file:
        return {name: file[name][:].T for name in file}


@pytest.mark.parametrize(
    ("file", "read"),
    [
        ("d.npz", np.load),
        ("d.nc", xarray.load_dataset),
        ("d.mat", scipy.io.loadmat),
        ("large.mat", read_matlab_73),
    ],
)
def test_exports_hold_the_data_with_its_boundary_zeros(file, read, truth, monkeypatch):
    if file == "large.mat":
        monkeypatch.setattr(export, "MATLAB_5_BYTES", 0)
    content = read(bench_pde.export(file, **WHERE))
    assert all(np.array_equal(content[name], truth[name]) for name in ("y", "kappa", "u"))
    assert (content["u"][:, 0] == 0).all()
    with pytest.warns(UserWarning, match="perfect"):
        assert bench_pde.evaluate(file, array="u", **WHERE)["mrh1"] == 0
    with pytest.raises(bench_pde.UsageError, match="exists"):
        bench_pde.export(file, **WHERE)
