"""Opens the files in which people save arrays.

A file's content decides its format, not its name.
"""

import math
import os
import pickle
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde.data.arrays.layouts import Stored, arrays_in
from bench_pde.data.arrays.metadata import coordinates_in
from bench_pde.data.arrays.scientific_files import hdf5, matlab5, netcdf3, zarr_store
from bench_pde.errors import UsageError, is_full_disk
from bench_pde.limits import MAX_PREDICTION_BYTES
from bench_pde.system.files import require_file

SUFFIXES = (
    ".npy",
    ".npz",
    ".pt",
    ".pth",
    ".h5",
    ".hdf5",
    ".hdf",
    ".jld2",
    ".nc",
    ".nc4",
    ".mat",
    ".zarr",
)
_HDF5 = b"\x89HDF\r\n\x1a\n"


def _npy_header(stream: Any, size: int) -> tuple[tuple[int, ...], str]:
    """Read the shape and the dtype's name from a .npy stream that is `size` bytes long.

    Raises ValueError if the stream is too short for that shape.
    """
    major, _ = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        return shape, "Python objects"
    needed = stream.tell() + math.prod(shape) * dtype.itemsize
    if size < needed:
        raise ValueError(f"it has {size:,} of the {needed:,} bytes that its header announces")
    return shape, dtype.name


def _npy(path: Path, stack: ExitStack) -> Iterator[Stored]:
    """Yield the array in a .npy file, which is mapped into memory when it is opened."""
    with path.open("rb") as stream:
        header = _npy_header(stream, path.stat().st_size)
    # A memory map leaves holes in its file where nothing was written.
    status = path.stat()
    has_holes = 512 * getattr(status, "st_blocks", status.st_size) < status.st_size
    yield Stored(path.stem, *header, partial(np.load, path, mmap_mode="r"), has_holes)


def _npz(path: Path, stack: ExitStack) -> Iterator[Stored]:
    """Yield the arrays in a zip archive, which is a .npz file or a file saved by PyTorch."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    if any(name.endswith("data.pkl") for name in archive.namelist()):
        yield from _torch(path, stack)
        return

    def unpack(member: zipfile.ZipInfo) -> Any:
        # The array is unpacked into a file, because a column-major array cannot be streamed sample
        # by sample.
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "array.npy"
        with archive.open(member) as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        return np.load(copy, mmap_mode="r")

    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            if member.file_size > MAX_PREDICTION_BYTES:
                raise UsageError(
                    f"{path} unpacks to over the limit of {MAX_PREDICTION_BYTES:,} bytes"
                )
            with archive.open(member) as stream:
                header = _npy_header(stream, member.file_size)
            yield Stored(member.filename.removesuffix(".npy"), *header, partial(unpack, member))


def _torch(path: Path, stack: ExitStack) -> Iterator[Stored]:
    """Yield the tensors in a file saved by PyTorch, and refuse any other pickled object."""
    import torch

    try:
        # weights_only admits tensors and plain containers, and runs nothing from the file.
        with warnings.catch_warnings(action="ignore"):
            mapped = zipfile.is_zipfile(path)
            content = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError:
        raise UsageError(
            f"{path} holds pickled objects, which are never loaded; save plain tensors or arrays"
        ) from None
    yield from arrays_in(content, path.stem)


@dataclass
class _OpenFile:
    """The one file of a folder that is currently open for reading."""

    stack: ExitStack

    def array(self, path: Path, index: int) -> Any:
        """Close the previous file, and open the array with this index in the file at `path`."""
        self.stack.close()
        return list_arrays(path, self.stack)[index].open()


def _folder(folder: Path, stack: ExitStack) -> Iterator[Stored]:
    """Yield the arrays in all supported files of a folder, each named after its file."""
    current = _OpenFile(stack.enter_context(ExitStack()))
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in SUFFIXES and not path.name.startswith("."):
            with ExitStack() as briefly:
                for index, array in enumerate(list_arrays(path, briefly)):
                    name = path.stem if array.name == path.stem else f"{path.stem}/{array.name}"
                    opened = (
                        array.open if array.is_metadata else partial(current.array, path, index)
                    )
                    yield replace(array, name=name, open=opened)


def list_arrays(path: Path, stack: ExitStack) -> list[Stored]:
    """Return the arrays in a file or in a folder of files.

    The arrays can be read until `stack` is closed.
    """
    if path.is_dir():
        is_zarr = any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
        return list(zarr_store(path) if is_zarr else _folder(path, stack))
    require_file(path, MAX_PREDICTION_BYTES)
    with path.open("rb") as stream:
        start = stream.read(520)
    if _HDF5 in (start[:8], start[512:]):
        return hdf5(path, stack, matlab=start.startswith(b"MATLAB"))
    readers = {
        b"\x93NUMPY": _npy,
        b"PK": _npz,
        b"CDF": netcdf3,
        b"MATLAB": matlab5,
        b"\x80": _torch,
    }
    for signature, reader in readers.items():
        if start.startswith(signature):
            return list(reader(path, stack))
    raise UsageError(
        f"{path} is not a .npy, .npz, .pt, HDF5, NetCDF or .mat file, or it is damaged"
    )


def arrays_of(data: Any, stack: ExitStack, default_name: str) -> list[Stored]:
    """Return the arrays and the metadata in `data`, which is a path or an object in memory."""
    if isinstance(data, str | os.PathLike):
        return list_arrays(Path(data).expanduser(), stack)
    return arrays_in(data, default_name) + coordinates_in(data)


@contextmanager
def naming_the_file(data: Any) -> Iterator[None]:
    """Turn errors from reading the file `data` into UsageErrors that name the file."""
    is_file = isinstance(data, str | os.PathLike)
    try:
        yield
    except UsageError as error:
        is_named = not is_file or str(data) in str(error)
        raise UsageError(str(error) if is_named else f"{data}: {error}") from None
    except Exception as error:
        # Each format's library has its own ways to fail on a broken file.
        is_system_error = is_full_disk(error) or isinstance(error, PermissionError | MemoryError)
        if is_system_error or not is_file:
            raise
        raise UsageError(f"{data} is cut short or damaged: {error}") from None
