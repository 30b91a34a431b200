"""Cubes are imported only on request, and from any layout with their axes in the right order."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.io import savemat

import bench_pde
from bench_pde import UsageError, import_data
from bench_pde.data.suites import load_suite

KAPPA, U = np.random.default_rng(0).lognormal(size=(2, 12, 5, 5, 5))


def both(change):
    return {"kappa": change(KAPPA), "u": change(U)}


def imported(data, name="mine", **options):
    """The hash of the imported data, which covers its grid, its values and its splits."""
    return load_suite(import_data(data, name=name, data_dir="data", **options)).imported.hash


def as_matlab(arrays):
    savemat("cubes.mat", arrays)
    return "cubes.mat"


def as_folder(arrays):
    Path("cubes").mkdir()
    for index, (kappa, u) in enumerate(zip(arrays["kappa"], arrays["u"], strict=True)):
        np.savez(f"cubes/run{index}.npz", kappa=kappa, u=u)
    return "cubes"


def as_netcdf(names):
    arrays = both(lambda x: xarray.DataArray(x, dims=("sample", *names)))
    shuffled = xarray.Dataset(arrays).transpose(names[2], "sample", names[1], names[0])
    shuffled.to_netcdf("cubes.nc", engine="h5netcdf")
    return "cubes.nc"


LAYOUTS = {
    "a channel first": lambda: both(lambda x: x[:, None]),
    "a channel last": lambda: both(lambda x: x[..., None]),
    "flattened": lambda: both(lambda x: x.reshape(12, -1)),
    "beside coordinates": lambda: (
        both(np.array) | dict(zip("xyz", np.indices((5,) * 3), strict=True))
    ),
    "MATLAB, with the samples last": lambda: as_matlab(both(lambda x: np.moveaxis(x, 0, -1))),
    "a file for each sample": lambda: as_folder(both(np.array)),
    "axes x1, x2 and x3": lambda: as_netcdf(["x1", "x2", "x3"]),
    "axes x, y and z": lambda: as_netcdf("xyz"),
    "axes x, y and depth": lambda: as_netcdf(["x", "y", "depth"]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_data(layout):
    plain = imported(both(np.array), "plain", dimension=3)
    assert imported(LAYOUTS[layout](), dimension=3) == plain


def test_the_samples_come_back_thinned_and_are_scored_as_cubes(capsys):
    given = {
        split: both(lambda x, at=at: x[at : at + 4])
        for split, at in [("test", 0), ("validation", 4)]
    }
    imported(both(lambda x: x[8:]), dimension=3, every=2, **given)
    assert "Grid: 3 x 3 x 3 nodes, one in 2 of 5 x 5 x 5" in capsys.readouterr().out
    u = U[:4, ::2, ::2, ::2]
    place = {"case": "mine", "suite": "mine.toml", "data_dir": "data"}
    data = bench_pde.load_dataset(**place)
    assert data.u.dims == ("sample", "x1", "x2", "x3") and np.array_equal(data.u, u)
    with pytest.warns(UserWarning, match="another scale or offset"):
        record = bench_pde.score(u + 1, name="shifted", **place)
    assert record.dimension == 3
    assert record.relative_l2 == pytest.approx(np.mean(np.sqrt(27 / (u**2).sum((1, 2, 3)))))
    assert record.metrics.mrh1 == pytest.approx(
        bench_pde.mean_relative_error(u + 1, u, dimension=3)
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_cubes_without_the_option_are_refused_by_its_name(layout):
    with pytest.raises(UsageError, match="--dimension 3"):
        imported(LAYOUTS[layout]())
    assert not Path("mine.toml").exists()


def test_as_many_squares_as_nodes_are_squares():
    imported(both(lambda x: x[0]))
    assert bench_pde.load_dataset("mine", suite="mine.toml", data_dir="data").u.shape[1:] == (5, 5)
    with pytest.raises(UsageError, match="5 x 5 values, which is no cubic grid"):
        imported(both(lambda x: x[0]), "other", dimension=3)


def test_files_that_could_be_cubes_are_batches_of_squares_on_request():
    stacked = imported(both(lambda x: x.reshape(-1, 5, 5)), "stacked")
    assert imported(as_folder(both(np.array)), dimension=2) == stacked


def test_as_many_cubes_as_nodes_need_an_axis_that_shows_the_samples():
    with pytest.raises(UsageError, match="first axis or its last"):
        imported(both(lambda x: x[:5]), dimension=3)
    first = imported(both(lambda x: x[:5, None]), "first", dimension=3)
    assert imported(both(lambda x: np.moveaxis(x[:5, ..., None], 0, -1)), dimension=3) == first


@pytest.mark.parametrize("shape", [(12, 3, 5, 5), (12, 5, 5, 3), (12, 2, 5, 5, 5), (12, 5, 5)])
def test_channels_are_not_taken_for_an_axis_of_a_cube(shape):
    with pytest.raises(UsageError, match="no cubic grid"):
        imported(both(lambda _: np.ones(shape)), dimension=3)


@pytest.mark.parametrize("shape", [(12, 2, 5, 5, 5), (12, 5, 5, 5, 2)])
@pytest.mark.parametrize("dimension", [None, 3])
def test_channels_are_refused_with_the_advice_to_split_them(shape, dimension):
    with pytest.raises(UsageError, match=r"each channel as an array of its own.*--field"):
        imported(both(lambda _: np.ones(shape)), dimension=dimension)


@pytest.mark.parametrize(("every", "ending"), [(2, "9 x 9 x 9"), (3, "2 nodes along each axis")])
def test_the_report_counts_the_nodes_that_a_step_crops(every, ending, capsys):
    imported(both(lambda x: np.tile(x, (2, 2, 2))[:, :9, :9, :9]), dimension=3, every=every)
    assert f"{ending}\n" in capsys.readouterr().out


def test_flat_fields_that_fit_a_square_and_a_cube_need_the_option():
    flat = both(lambda x: np.tile(x.reshape(12, -1), 6)[:, :729])
    with pytest.raises(UsageError, match=r"27 x 27 nodes, pass --dimension 2.*9 x 9 x 9 nodes"):
        imported(flat)
    for dimension, shape in {2: (12, 27, 27), 3: (12, 9, 9, 9)}.items():
        options = {"dimension": dimension, "replace": True}
        plain = imported({name: x.reshape(shape) for name, x in flat.items()}, **options)
        assert imported(flat, **options) == plain


def test_rows_of_squares_could_be_columns_of_cubes_unless_y_tells():
    flat = both(lambda x: x.reshape(60, 25)[:27])
    with pytest.raises(UsageError, match="cubes of 3 x 3 x 3 nodes"):
        imported(flat)
    assert imported(flat | {"y": np.arange(54.0).reshape(27, 2)})


@pytest.mark.parametrize("names", ["zyx", ("x1", "x2", "x3")])
def test_the_slices_of_a_named_cube_are_samples_only_on_request(names):
    cube = both(lambda x: xarray.DataArray(x[0], dims=tuple(names)))
    with pytest.raises(UsageError, match="--dimension 3"):
        imported(cube)
    assert imported(cube, dimension=2)


@pytest.mark.parametrize(("count", "names"), [(5, ("depth", "y", "x")), (12, ("z", "lat", "lon"))])
def test_names_that_leave_the_order_of_the_axes_unclear_are_refused(count, names):
    named = both(lambda x: xarray.DataArray(x[:count], dims=("run", *names)))
    with pytest.raises(UsageError, match="Name the cube's axes x, y and z"):
        imported(named, dimension=3)
