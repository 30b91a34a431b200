"""Reads a file's attributes and coordinates, because they may hold an input of the samples."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bench_pde.data.arrays.layouts import Stored

# These attributes are never inputs. They say how an array is stored, or describe the file.
_NO_INPUTS = frozenset((
    "scale_factor", "add_offset", "missing_value", "valid_range", "valid_min", "valid_max",
    "actual_range", "title", "history", "comment", "long_name", "date_created",
    "CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST",
))  # fmt: skip


def as_metadata(name: str, values: Any, dimensions: tuple[str, ...] = ()) -> Stored:
    """Return an attribute or a coordinate as an array. Anything but numbers becomes text."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        array = np.reshape([str(value) for value in array.flat], array.shape)
    return Stored(
        name, array.shape, array.dtype.name, lambda: array, dimensions=dimensions, is_metadata=True
    )


def attributes_of(
    owner: str, attributes: Mapping[str, Any], members: Iterable[str] = ()
) -> Iterator[Stored]:
    """Yield the attributes of a group or an array, under names that none of its members has."""
    taken = set(members)
    for key in attributes:
        if key not in _NO_INPUTS and not key.startswith(("_", "MATLAB_")):
            name = f"{owner}/{key}{'_attribute' if key in taken else ''}".lstrip("/")
            # HDF5 has types that h5py cannot read, and a list in JSON may be ragged.
            with suppress(OSError, TypeError, ValueError):
                yield as_metadata(name, attributes[key])


def coordinates_in(data: Any) -> list[Stored]:
    """Return the coordinates of an xarray dataset, or of the xarray arrays in a dictionary."""
    if not isinstance(data, Mapping):
        return []
    coordinates = {k: x for array in data.values() for k, x in getattr(array, "coords", {}).items()}
    names = {*data}
    return [
        as_metadata(str(name), values, tuple(map(str, values.dims)))
        for name, values in coordinates.items()
        if name not in names
    ]
