"""An array that differs between samples is used, ignored on request, or refused."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given, strategies as st

import bench_pde
from bench_pde import UsageError, import_data

RANDOM = np.random.default_rng(0)
KAPPA, RAIN = RANDOM.lognormal(size=(2, 40, 9, 9))
U = RAIN / KAPPA


@given(st.lists(st.sampled_from([1, 2, 8, 9]), max_size=3), st.integers(0, 3), st.integers(0, 39))
def test_an_array_of_any_shape_is_refused_if_one_sample_differs(shape, axis, odd_one):
    shared = np.repeat(RANDOM.random((1, *shape)), 40, axis=0)
    varying, axis = shared.copy(), min(axis, len(shape))
    varying[odd_one] += 1
    given = {"kappa": KAPPA, "u": U, "wind": np.moveaxis(varying, 0, axis)}
    with pytest.raises(UsageError, match=r"'wind' .* differs between samples.* --ignore wind"):
        import_data(given, name="mine")
    import_data(given, name="mine", ignore="wind")
    import_data(given | {"wind": np.moveaxis(shared, 0, axis)}, name="mine")


@pytest.mark.parametrize(
    "more",
    [
        {"soil": np.array(["sand", "clay"] * 20)},
        {"soil": 1j * RAIN},
        {"soil": RAIN.reshape(4, 10, 9, 9)},
        {"soil1": RAIN[:, 0], "soil2": RAIN[:, 1]},
        {"soil": [[1.0] * (1 + k % 3) for k in range(40)]},
        {"soil_test": RAIN[:7]},
    ],
    ids=["text", "complex", "in batches", "numbered", "ragged", "of a split that is not there"],
)
def test_an_unusual_array_is_refused_too(more):
    with pytest.raises(UsageError, match="soil"):
        import_data({"kappa": KAPPA, "u": U} | more, name="mine")
    import_data({"kappa": KAPPA, "u": U} | more, name="mine", ignore=[*more])


def test_a_number_beside_each_sample_is_refused_or_taken_as_its_parameter():
    runs = [{"kappa": KAPPA[k], "u": U[k], "rate": float(k), "depth": 2} for k in range(40)]
    with h5py.File("runs.h5", "w") as file:
        for k, run in enumerate(runs):
            file.create_group(f"run{k}").update(run)
    for data, name in ((runs, "#/rate"), ("runs.h5", "run#/rate")):
        with pytest.raises(UsageError, match=r"rate.* differs between samples"):
            import_data(data, name="mine")
        test = bench_pde.load_dataset("mine", suite=import_data(data, y=name, name="mine"))
        assert np.array_equal(test.u, U[test.y.values[:, 0].astype(int)])


def test_a_number_that_differs_between_files_of_batches_is_refused():
    Path("parts").mkdir()
    for k, rows in enumerate((slice(25), slice(25, 40))):
        np.savez(f"parts/part{k}.npz", kappa=KAPPA[rows], u=U[rows], x=np.arange(9), viscosity=k)
    with pytest.raises(UsageError, match=r"viscosity.* differs between samples"):
        import_data("parts", name="mine")
    import_data("parts", name="mine", ignore="viscosity")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_names_of_dimensions_tell_samples_from_nodes_of_the_same_number(engine):
    fields = {"kappa": (("n", "a", "b"), KAPPA[:9]), "u": (("n", "a", "b"), U[:9])}
    data = xarray.Dataset(fields | {"depth": (("a", "b"), RAIN[0])}, {"n": np.arange(9.0)})
    data.to_netcdf("shared.nc", engine=engine)
    import_data("shared.nc", name="mine")
    data.assign(depth=(("a", "n"), RAIN[0])).to_netcdf("varying.nc", engine=engine)
    with pytest.raises(UsageError, match="--ignore depth"):
        import_data("varying.nc", name="mine")


def in_two_splits(*names, count=30):
    """Return kappa, u and rain under these names for training, and with _test for the test."""
    arrays = dict(zip(names, (KAPPA, U, RAIN), strict=True))
    train = {name: array[:count] for name, array in arrays.items()}
    return train | {f"{k.removesuffix('_train')}_test": x[count:] for k, x in arrays.items()}


@pytest.mark.parametrize(
    ("names", "roles"),
    [
        (("kappa_train", "u_train", "rain"), {}),
        (("kappa_train", "u_train", "rain_train"), {}),
        (("kappa", "u", "rain"), {}),
        (("first", "second", "rain"), {"kappa": "first", "u": "second"}),
    ],
)
def test_a_files_own_test_split_is_the_test_split(names, roles):
    suite = import_data(in_two_splits(*names), name="mine", fields=["rain"], **roles)
    test = bench_pde.load_dataset("mine", suite=suite)
    for name, array in {"kappa": KAPPA, "u": U, "rain": RAIN}.items():
        assert np.array_equal(test[name], array[30:])
    suite = import_data(in_two_splits(*names), name="dry", ignore=["rain"], **roles)
    assert np.array_equal(bench_pde.load_dataset("dry", suite=suite).u, U[30:])


def test_test_samples_never_get_the_training_samples_field():
    arrays = in_two_splits("kappa", "u", "rain", count=20)
    del arrays["rain_test"]
    with pytest.raises(UsageError, match=r"'rain' .* both the train and the test samples"):
        import_data(arrays, name="mine", fields=["rain"])


def test_a_split_that_is_ignored_or_given_otherwise_is_left_alone():
    arrays = in_two_splits("kappa", "u", "rain")
    suite = import_data(arrays, name="mine", ignore=["rain", "kappa_test", "u_test"])
    assert len(bench_pde.load_dataset("mine", suite=suite).u) == 3
    suite = import_data(arrays, {"kappa": 2 * KAPPA[:5], "u": U[:5]}, name="other", ignore="rain")
    assert np.array_equal(bench_pde.load_dataset("other", suite=suite).u, U[:5])


def assert_refused_until_used_or_ignored(data, name, rates):
    with pytest.raises(UsageError, match=r"rate.* differs between samples"):
        import_data(data, name="mine")
    import_data(data, name="ignoring", ignore="rate")
    test = bench_pde.load_dataset("mine", suite=import_data(data, y=name, name="mine"))
    assert np.array_equal(test.u, U[np.searchsorted(rates, test.y.values[:, 0])])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", "zarr", None])
def test_the_samples_own_coordinate_is_an_input_unless_it_is_an_index(engine):
    def saved(rates, path):
        fields = {"kappa": (("rate", "x", "y"), KAPPA), "u": (("rate", "x", "y"), U)}
        data = xarray.Dataset(fields, {"rate": rates, "x": np.linspace(0, 1, 9)})
        if engine == "zarr":
            data.to_zarr(path, consolidated=False)
        elif engine:
            data.to_netcdf(path, engine=engine)
        return path if engine else data

    rates = np.geomspace(1, 2, 40)
    import_data(saved(np.arange(1, 41), "index"), name="numbered")
    assert_refused_until_used_or_ignored(saved(rates, "rates"), "rate", rates)


@pytest.mark.parametrize("owner", ["/", "u"])
def test_an_attribute_with_a_value_for_each_sample_is_an_input(owner):
    rates = np.geomspace(1, 2, 40)
    with h5py.File("all.h5", "w") as file:
        file.update({"kappa": KAPPA, "u": U})
        file[owner].attrs.update({"rate": rates, "units": "m", "params": [1.0, 3.0]})
    assert_refused_until_used_or_ignored("all.h5", f"{owner}/rate".lstrip("/"), rates)


def test_an_attribute_of_each_samples_group_is_an_input_if_it_differs():
    rates = np.geomspace(1, 2, 40)
    with h5py.File("runs.h5", "w") as file:
        for k, rate in enumerate(rates):
            run = file.create_group(f"run{k}")
            run.update({"kappa": KAPPA[k], "u": U[k]})
            run.attrs.update({"rate": rate, "number": k, "depth": 2.5, "soil": "sand", "u": "m"})
    assert_refused_until_used_or_ignored("runs.h5", "run#/rate", rates)
    with h5py.File("runs.h5", "a") as file:
        file["run7"].attrs["soil"] = "clay"
    with pytest.raises(UsageError, match=r"soil.* differs between samples"):
        import_data("runs.h5", name="other", ignore="rate")
