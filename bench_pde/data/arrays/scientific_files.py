"""Reads HDF5, NetCDF, Zarr and MATLAB files, with the scaling and masks that they declare."""

import base64
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde.data.arrays.layouts import Stored, arrays_in
from bench_pde.data.arrays.metadata import as_metadata, attributes_of
from bench_pde.data.precision import fits_float32
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.limits import MAX_NESTING, MAX_SAMPLES

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
# NetCDF fills unwritten entries with these values, unless a variable names another value.
_NETCDF_FILL = {
    "i2": -32767,
    "i4": -2147483647,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def _precise_packing(packing: dict[str, Any], raw: Field) -> dict[str, Any]:
    """Return a variable's scale and offset, in float64 if float32 would round its values away.

    xarray unpacks in the precision of these two numbers.
    """
    scale, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    reach = abs(scale) * (np.iinfo(raw.dtype).max if raw.dtype.kind in "iu" else 0)
    if not offset or fits_float32(offset - reach, offset + reach):
        return packing
    return packing | {"scale_factor": np.float64(scale), "add_offset": np.float64(offset)}


@dataclass(frozen=True)
class _Decoded:
    """A variable with its scale and offset applied, and NaN where it is masked."""

    source: Any
    attributes: Mapping[str, Any]
    default_fill: Any
    is_reversed: bool = False
    """Whether the axes are stored in reverse order, as MATLAB stores them."""

    def _is_missing(self, raw: Field) -> Field:
        """Return a mask of the raw values that are marked as missing or lie out of range."""
        get = self.attributes.get
        marks = np.hstack([get("_FillValue", self.default_fill), get("missing_value", [])])
        # Zero never marks an unpacked number as missing, because u is often zero on the boundary.
        is_plain = not any(key in self.attributes for key in _PACKING)
        missing = np.isin(raw, (marks[marks != 0] if is_plain else marks).astype(raw.dtype))
        low, high = get("valid_range", (get("valid_min", -np.inf), get("valid_max", np.inf)))
        return np.asarray(missing | (raw < low) | (raw > high))

    def __getitem__(self, key: tuple[Any, ...]) -> Field:
        raw = np.asarray(self.source[key[::-1]].T if self.is_reversed else self.source[key])
        values = raw
        if packing := {key: self.attributes[key] for key in _PACKING if key in self.attributes}:
            import xarray

            packing = {
                k: v.decode() if isinstance(v, bytes) else np.ravel(v)[0]
                for k, v in packing.items()
            }
            variable = xarray.Variable(
                [f"axis{k}" for k in range(raw.ndim)], raw, _precise_packing(packing, raw)
            )
            values = xarray.decode_cf(xarray.Dataset({"u": variable}))["u"].values
        return np.where(self._is_missing(raw), np.nan, values)


def _decoded_dtype(dtype: Any, attributes: Mapping[str, Any]) -> str:
    """Return the name of a variable's dtype after its scale and offset are applied."""
    is_packed = dtype.kind in "iu" and ("scale_factor" in attributes or "add_offset" in attributes)
    return "float64" if is_packed else str(dtype.name)


def _require_written(name: str, dataset: Any, view: _Decoded) -> _Decoded:
    """Return `view`, or raise UsageError if parts of the HDF5 dataset were never written.

    HDF5 itself would read such parts as zeros.
    """
    if dataset.chunks:
        pairs = zip(dataset.shape, dataset.chunks, strict=True)
        chunk_count = math.prod(math.ceil(length / chunk) for length, chunk in pairs)
        is_whole = dataset.id.get_num_chunks() >= chunk_count
    else:
        is_whole = dataset.id.get_storage_size() > 0
    if not is_whole:
        raise UsageError(f"parts of {name!r} were never written")
    return view


def _coordinate(name: str, array: Any, view: _Decoded) -> Iterator[Stored]:
    """Yield a dimension's own coordinate, if it could have one value for each sample."""
    if len(array.shape) == 1 and 0 < array.shape[0] <= 3 * MAX_SAMPLES:
        values = (view if array.dtype.kind in "iuf" else array)[(slice(None),)]
        yield as_metadata(name, values, (name.rpartition("/")[2],))


def hdf5(path: Path, stack: ExitStack, *, matlab: bool = False) -> list[Stored]:
    """Return the arrays and the metadata in an HDF5 file, such as NetCDF 4 or MATLAB 7.3."""
    import h5py

    file = stack.enter_context(h5py.File(path, "r", rdcc_nbytes=2**28, rdcc_nslots=100_003))
    arrays = [*attributes_of("", file.attrs, file)]

    def visit(name: str, item: Any) -> None:
        if name[0] == "#":
            return
        arrays.extend(attributes_of(name, item.attrs, item if isinstance(item, h5py.Group) else ()))
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        shape = item.shape[::-1] if matlab else item.shape
        if item.is_virtual or item.external:
            arrays.append(Stored(name, shape, "links to other files", list))
        elif item.is_scale:
            # A NetCDF dimension that has no coordinate is a scale without values.
            if item.id.get_storage_size():
                arrays.extend(_coordinate(name, item, _Decoded(item, item.attrs, item.fillvalue)))
        elif matlab and h5py.check_ref_dtype(item.dtype) and name.count("/") < MAX_NESTING:
            for index, reference in enumerate(np.ravel(item)):
                visit(f"{name}/{index}", file[reference])
        else:
            view = _Decoded(item, item.attrs, item.fillvalue, matlab)
            # If each chunk holds one sample, its existence proves that the sample was written.
            has_sample_chunks = bool(item.chunks) and any(
                chunk == 1 < length for chunk, length in zip(item.chunks, item.shape, strict=True)
            )
            opened = partial(_require_written, name, item, view)
            # A NetCDF dimension is a scale that is attached to the axis.
            dimensions = tuple(
                axis[0].name.rpartition("/")[2] if axis else axis.label for axis in item.dims
            )
            dtype = _decoded_dtype(item.dtype, item.attrs)
            may_have_gaps = not (has_sample_chunks or matlab)
            arrays.append(Stored(name, shape, dtype, opened, may_have_gaps, dimensions))

    file.visititems(visit)
    return arrays


def netcdf3(path: Path, stack: ExitStack) -> Iterator[Stored]:
    """Yield the arrays and the attributes in a classic NetCDF file."""
    from scipy.io import netcdf_file

    class Mapped(netcdf_file):  # type: ignore[misc]
        def __del__(self) -> None:
            """Do nothing, because closing would warn that views of the file still exist.

            The memory map is released together with its last view.
            """

    file = Mapped(stack.enter_context(path.open("rb")), mmap=True)
    yield from attributes_of("", file._attributes, file.variables)
    for name, variable in file.variables.items():
        data, attributes = variable.data, variable._attributes
        yield from attributes_of(name, attributes)
        opened = partial(_Decoded, data, attributes, _NETCDF_FILL.get(data.dtype.str[1:], []))
        dtype = _decoded_dtype(data.dtype, attributes)
        yield Stored(name, data.shape, dtype, opened, True, variable.dimensions)


def zarr_store(path: Path) -> Iterator[Stored]:
    """Yield the arrays and the metadata in a Zarr store."""
    import zarr

    root = zarr.open(path, mode="r")
    members = root.members(max_depth=None) if isinstance(root, zarr.Group) else [(path.stem, root)]
    if isinstance(root, zarr.Group):
        yield from attributes_of("", root.attrs, root)
    for name, array in sorted(members):
        yield from attributes_of(name, array.attrs, array if isinstance(array, zarr.Group) else ())
        if not isinstance(array, zarr.Array):
            continue
        attributes: dict[str, Any] = dict(array.attrs)
        stated = getattr(array.metadata, "dimension_names", attributes.get("_ARRAY_DIMENSIONS"))
        dimensions = tuple(map(str, stated or ()))
        # xarray writes a floating-point fill value in base64.
        if isinstance(mark := attributes.get("_FillValue"), str):
            attributes["_FillValue"] = np.frombuffer(base64.b64decode(mark), "<f8")
        is_pickled = "pickle" in repr([array.filters, array.compressors]).lower()
        dtype = "pickled objects" if is_pickled else _decoded_dtype(array.dtype, attributes)
        fill = [] if array.fill_value is None else array.fill_value
        opened = partial(_Decoded, array, attributes, fill)
        is_coordinate = tuple(stated or ()) == (name,)
        if not is_coordinate:
            yield Stored(name, array.shape, dtype, opened, True, dimensions)
        elif not is_pickled:
            yield from _coordinate(name, array, opened())


def _as_containers(value: Any, depth: int = 0) -> Any:
    """Convert MATLAB's cell arrays to lists, and its structs to dictionaries."""
    if depth > MAX_NESTING or not isinstance(value, np.ndarray) or not value.dtype.hasobject:
        return value
    if not (fields := value.dtype.names):
        return [_as_containers(item, depth + 1) for item in value.ravel("F")]
    structs = [
        {name: _as_containers(item[name], depth + 1) for name in fields}
        for item in value.ravel("F")
    ]
    return structs[0] if len(structs) == 1 else structs


def matlab5(path: Path, stack: ExitStack) -> Iterator[Stored]:
    """Yield the arrays in a MATLAB file of version 5."""
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Any:
        return loadmat(str(path), appendmat=False, variable_names=[name])[name]

    def numbers(name: str) -> Callable[[], Any]:
        # MATLAB stores doubles as small integers if it can.
        return lambda: array.astype(float) if (array := load(name)).dtype.kind in "iu" else array

    try:
        listed = whosmat(str(path), appendmat=False)
    except TypeError:  # whosmat cannot list a string, a date or a table, which have no shape.
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(str(path), appendmat=False, mat_dtype=True).items()
        yield from arrays_in(
            {k: _as_containers(v) for k, v in variables if k[0] != "_" and k != "None"}, ""
        )
        return
    for name, shape, kind in listed:
        if kind in ("cell", "struct"):
            yield from arrays_in({name: _as_containers(load(name))}, name)
        else:
            yield Stored(name, tuple(shape), kind, numbers(name))
