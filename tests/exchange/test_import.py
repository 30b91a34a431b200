"""Whatever holds a user's samples, the same ones are stored, or the fault is named."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import xarray
from hypothesis import given, strategies as st

import bench_pde
from bench_pde import UsageError, import_data
from bench_pde.data.sampling import SPLITS
from bench_pde.exchange import import_copy

GENERATOR = np.random.default_rng(0)
# In SI units: permeabilities in m^2, and pressures in Pa.
KAPPA = (1e-12 * GENERATOR.lognormal(size=(20, 9, 9))).astype(np.float32)
U = (1e7 + 1e5 * GENERATOR.normal(size=(20, 9, 9))).astype(np.float32)
Y = GENERATOR.uniform(-1, 1, (20, 3))


def hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **options)


def matlab73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array.T, compression="gzip")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def matlab5_with_a_date(path, arrays):
    def element(kind, content):
        return np.array([kind, len(content)], "<u4").tobytes() + content + bytes(-len(content) % 8)

    scipy.io.savemat(path, {"inner": np.ones((6, 1), np.uint32)})
    flags, inner = element(6, np.array([17, 0], "<u4").tobytes()), Path(path).read_bytes()[128:]
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    scipy.io.savemat(path, arrays)
    Path(path).write_bytes(Path(path).read_bytes() + element(14, flags + names + inner))


def folder(path, arrays):
    Path(path).mkdir()
    for name, array in arrays.items():
        np.save(Path(path, name), array)


FNO = {"coeff": KAPPA.astype(float), "Kcoeff": KAPPA + 1, "Kcoeff_x": U, "sol": U.astype(float)}
LINE = np.linspace(0, 1, 9)
FILES = {
    "fno5.mat": (scipy.io.savemat, FNO),
    "fno73.mat": (matlab73, FNO),
    "bench.hdf5": (
        hdf5,
        {"nu": KAPPA, "tensor": U[:, None], "x-coordinate": LINE, "y": LINE, "x": LINE},
    ),
    "darcy.pt": (lambda p, a: torch.save(a, p), {"x": torch.tensor(KAPPA), "y": torch.tensor(U)}),
    "last.mat": (scipy.io.savemat, {"K": KAPPA.transpose(1, 2, 0), "p": U.transpose(1, 2, 0)}),
    "flat.npz": (
        lambda p, a: np.savez(p, **a),
        {"kappa": KAPPA.reshape(20, -1), "u": U[..., None]},
    ),
    "fortran": (folder, {"Permeability": np.asfortranarray(KAPPA), "pressure": U}),
    "each.h5": (
        hdf5,
        {f"run{k}/{n}": x[k] for k in range(20) for n, x in (("coef", KAPPA), ("u", U))},
    ),
    "both.npz": (
        lambda p, a: np.savez(p, **a),
        {"x_train": KAPPA[:18], "y_train": U[:18], "x_test": KAPPA[18:], "y_test": U[18:]},
    ),
    "turned.nc": (
        lambda p, a: xarray.Dataset(a).to_netcdf(p, engine="h5netcdf"),
        {"kappa": (("n", "a", "b"), KAPPA), "u": (("b", "n", "a"), U.transpose(2, 0, 1))},
    ),
    "rows.nc": (
        lambda p, a: xarray.Dataset(a).to_netcdf(p, engine="scipy"),
        {"kappa": (("n", "Y", "X"), KAPPA.mT), "u": (("n", "X", "Y"), U)},
    ),
    "columns.mat": (scipy.io.savemat, {"perm": KAPPA.reshape(20, -1).T, "u": U.reshape(20, -1).T}),
    "middle.nc": (
        lambda p, a: xarray.Dataset(a).to_netcdf(p, engine="h5netcdf"),
        {k: (("x", "run", "y"), x.swapaxes(0, 1)) for k, x in (("kappa", KAPPA), ("u", U))},
    ),
    **{
        f"format{n}.zarr": (
            lambda p, a, n=n: xarray.Dataset(a).to_zarr(p, zarr_format=n, consolidated=False),
            {"kappa": (("n", "y", "x"), KAPPA.mT), "u": (("n", "x", "y"), U), "y": ("y", LINE)},
        )
        for n in (2, 3)
    },
    "notes.mat": (matlab5_with_a_date, {"kappa": KAPPA, "u": U}),
    "cf.nc": (
        lambda p, a: xarray.Dataset(a).to_netcdf(p, engine="scipy"),
        {"kappa": (("n", "a", "b"), KAPPA), "u": (("n", "a", "b"), U)},
    ),
}


def samples(*arrays):
    """Each with all its variables, in no order."""
    return sorted(np.hstack([one.reshape(len(one), -1) for one in arrays]).tolist())


def stored(suite, *variables, **where):
    parts = [bench_pde.load_dataset(suite.stem, s, suite=suite, **where) for s in SPLITS]
    return samples(*(np.concatenate([part[name] for part in parts]) for name in variables))


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_very_data_of_its_arrays_in_memory(name, monkeypatch):
    # So small that each file is read in several blocks, and some are turned over first.
    monkeypatch.setattr("bench_pde.data.arrays.stacks.BATCH_BYTES", 2000)
    save, arrays = FILES[name]
    save(name, arrays)
    suite = import_data(name, name="mine", validation_samples=2)
    text = suite.read_text()
    Path(name).rename("moved")
    assert stored(suite, "kappa", "u") == samples(KAPPA, U)
    if name != "both.npz":  # It chooses its test samples itself.
        assert import_data(kappa=KAPPA, u=U, name="mine").read_text() == text


@given(st.integers(3, 12), st.integers(1, 4), st.integers(1, 4), st.integers(1, 4))
def test_splits_never_overlap_and_thinning_keeps_every_nth_node(side, every, validation, test):
    u = 1 + np.random.default_rng(side).random((9, side * every, side * every))
    counts = {"validation_samples": validation, "test_samples": test}
    suite = import_data(kappa=-u, u=u, y=Y[:9].T, name="a", every=every, replace=True, **counts)
    assert stored(suite, "u", "y") == samples(u[:, ::every, ::every], Y[:9])
    assert "log_kappa = false" in suite.read_text()


def test_files_of_batches_keep_their_parameters():
    Path("parts").mkdir()
    for k, rows in enumerate((slice(8), slice(8, 16), slice(16, 20))):
        np.savez(f"parts/part_{k}.npz", kappa=KAPPA[rows].reshape(-1, 81), u=U[rows], y=Y[rows])
    assert stored(import_data("parts", name="a"), "kappa", "u", "y") == samples(KAPPA, U, Y)


def test_an_arrays_own_name_works_though_it_looks_numbered():
    arrays = {"X0": KAPPA.reshape(20, -1), "X1": np.ones((81, 2)), "u": U}
    assert stored(import_data(arrays, kappa="X0", name="a"), "kappa", "u") == samples(KAPPA, U)


def test_rows_that_could_be_columns_are_refused_unless_y_tells():
    flat = {"kappa": KAPPA[:16].reshape(16, -1), "u": U[:16].reshape(16, -1)}
    with pytest.raises(UsageError, match="16 samples of 9 x 9 or 81 samples of 4 x 4"):
        import_data(flat, name="a")
    assert stored(import_data(flat | {"y": Y[:16]}, name="a"), "u") == samples(U[:16])


def test_a_zarr_stores_own_mark_for_no_data_is_no_value():
    data = xarray.Dataset({k: (("n", "a", "b"), x) for k, x in (("kappa", KAPPA), ("u", U.copy()))})
    data["u"][3, 1, 1] = np.nan
    data.to_zarr("a.zarr", encoding={"u": {"_FillValue": -1.0}}, consolidated=False)
    with pytest.raises(UsageError, match="sample 3 of 'u' holds NaN or a missing"):
        import_data("a.zarr", name="a")


def test_it_says_what_it_found(cli):
    np.savez("a.npz", kappa=KAPPA, u=U, y=Y, mask=U > 0)
    np.savez("b.npz", kappa=KAPPA[[5, 6]], u=U[[5, 6]], y=Y[[5, 0]])
    said = cli("import a.npz --test b.npz --name Mine --every 2").out
    parts = ["5 x 5 nodes, one in 2 of 9 x 9", "not used: mask", "u ranges from 9.", "not zero"]
    parts += ["Training: 17 samples", "Test: 2 samples", "Left out: 1 ", "run --suite mine.toml"]
    assert [part for part in parts if part not in said] == []


def spoilt(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"kappa": KAPPA, "u": spoilt(U, (7, 2, 2), np.nan)}, "sample 7 of 'u' holds NaN"),
        ({"kappa": spoilt(KAPPA, (19, 0), np.inf), "u": U}, "sample 19 of 'kappa' holds infinity"),
        ({"kappa": KAPPA, "u": spoilt(U, 3, 0)}, "sample 3 of 'u' is all zero"),
        ({"kappa": KAPPA, "u": spoilt(U, (4, 1, 2), 1e30)}, r"sample 4 .* 1e\+30 at node \(1, 2\)"),
        ({"kappa": spoilt(KAPPA, (2, slice(1, 9)), 9.97e36), "u": U}, "sample 2 .* missing data"),
        ({"kappa": KAPPA, "u": spoilt(U / 1e6, (5, 0), -9999)}, "sample 5 .* missing data"),
        ({"kappa": KAPPA, "u": U[:17]}, "from sample 17 on, 'u' has none"),
        ({"kappa": KAPPA, "u": U, "y": Y[:4]}, "from sample 4 on, 'y' has none"),
        ({"kappa": KAPPA[..., :8], "u": U[..., :8]}, "sample 0 of 'kappa' has 9 x 8 values"),
        ({"kappa": [*KAPPA[:5], KAPPA[5, :8]], "u": U[:6]}, "sample 5 of 'kappa/5' has 8 x 9"),
        ({"kappa": KAPPA[:, 1:, 1:], "u": U}, "they need one grid"),
        ({"kappa": KAPPA * 1j, "u": U}, "not real numbers"),
        ({"kappa": KAPPA[:2], "u": U[:2]}, "none to train on"),
        ({"kappa": KAPPA, "coeff": KAPPA, "u": U}, "kappa could be 'kappa' or 'coeff'"),
        ({"first": KAPPA, "second": U}, r"(?s)--kappa NAME.*'second' of shape \(20, 9, 9\)"),
    ],
)
def test_a_fault_is_named_and_leaves_nothing(arrays, message):
    with pytest.raises(UsageError, match=message):
        import_data(arrays, name="mine", data_dir="data")
    assert [path for path in Path().rglob("*") if path.name not in ("data", "imported")] == []


def test_an_interrupted_import_leaves_nothing_half_made(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    Path(f"data/imported/.{32 * 'a'}.partial").mkdir(parents=True)
    Path(f"data/imported/.{32 * 'a'}.lock").touch()
    monkeypatch.setattr(import_copy.Seen, "add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        import_data({"a": KAPPA, "b": U}, kappa="a", u="b", name="mine", data_dir="data")
    assert not list(Path("data/imported").iterdir()) and not Path("mine.toml").exists()


def test_damage_is_noticed_and_mended_by_importing_again():
    def read():
        return stored(Path("mine.toml"), "u", data_dir="data")

    suite = import_data(kappa=KAPPA, u=U, name="mine", data_dir="data")
    suite.write_text(edited := suite.read_text().replace("epochs = 20", "epochs = 1"))
    (path,) = Path("data").rglob("u.npy")
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(UsageError, match="sample 19 does not match its checksum"):
        read()
    assert import_data(kappa=KAPPA, u=U, name="mine", data_dir="data").read_text() == edited
    assert read() == samples(U)
    np.save(path.with_name("order.npy"), np.arange(20))
    with pytest.raises(UsageError, match=r"order\.npy does not match its checksum"):
        read()
    manifest = path.with_name("manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 5}))
    with pytest.raises(UsageError, match="upgrade bench_pde"):
        read()


def test_huge_units_are_no_marks():
    u = np.pad(U.astype(float) * 10.0 ** np.arange(10, 19), ((0, 0), (1, 1), (1, 1)))
    assert stored(import_data(kappa=u + 1e20, u=u, name="a"), "u") == samples(u)


def test_no_suite_file_is_lost_to_another_import():
    def imported(scale):
        with suppress(UsageError):
            return import_data(kappa=KAPPA, u=scale * U, name="透" * 100)

    with ThreadPoolExecutor(4) as pool:
        (suite,) = filter(None, pool.map(imported, (1, 2, 3, 4)))
    suite.write_text(edited := suite.read_text().replace("epochs = 20", "epochs = 333"))
    import_data(kappa=KAPPA, u=5 * U, name="透" * 100, replace=True)
    assert [path.read_text() for path in Path().glob("*.bak")] == [edited]
