"""Writes a split to a .npz, NetCDF or MATLAB file, a few samples at a time."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench_pde.data.build import ensure_built
from bench_pde.data.cases import Case
from bench_pde.data.datasets import as_dataset, equation_fields, suite_split
from bench_pde.data.room import format_bytes, free_bytes
from bench_pde.data.source import LazyArray
from bench_pde.errors import UsageError, choose
from bench_pde.fem.grid import Field
from bench_pde.system.files import replacing

# A block has at most this number of samples, and this number of values unless one sample has more.
BLOCK, BLOCK_VALUES = 32, 2**24
# Version 5 of MATLAB's format opens everywhere, but must be written from memory. Files above this
# size use version 7.3.
MATLAB_5_BYTES = 2**29


def _blocks(array: LazyArray) -> Iterator[tuple[slice, Field]]:
    """Yield the samples of an array in blocks, each with the slice that selects it."""
    size = min(max(BLOCK_VALUES // math.prod(array.shape[1:]), 1), BLOCK)
    for start in range(0, len(array), size):
        rows = slice(start, min(start + size, len(array)))
        yield rows, array[rows]


def _total_bytes(arrays: dict[str, LazyArray]) -> int:
    return sum(int(np.prod(array.shape)) * array.dtype.itemsize for array in arrays.values())


def _write_npz(path: Path, arrays: dict[str, LazyArray]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                for _, block in _blocks(array):
                    member.write(block.tobytes())


def _write_matlab(path: Path, arrays: dict[str, LazyArray]) -> None:
    if _total_bytes(arrays) <= MATLAB_5_BYTES:
        from scipy.io import savemat

        with path.open("wb") as stream:
            savemat(stream, {name: array[:] for name, array in arrays.items()})
        return
    import h5py

    # Version 7.3 is HDF5 with reversed axes, behind a 512-byte header.
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            chunks = (*array.shape[:0:-1], 1)
            dataset = file.create_dataset(name, array.shape[::-1], array.dtype, chunks=chunks)
            dataset.attrs["MATLAB_class"] = np.bytes_("double" if array.dtype == "f8" else "single")
            for index, sample in enumerate(array):
                dataset[..., index] = sample.T
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file, written by bench_pde".ljust(116) + bytes(8) + b"\0\2IM")


def export(
    to: str | Path,
    *,
    suite: str | Path,
    case: str | Case,
    split: str = "test",
    data_dir: str | Path | None = None,
    replace: bool = False,
) -> Path:
    """Write y, kappa and u of one split to a file, and return the file's path.

    The samples lie along the first axis of each array. Every other field that depends on y is
    written too. If the samples share a source, boundary conditions or an obstacle that are not the
    default, each of these is written as one field. If the boundary values depend on y, the field
    `dirichlet` marks the nodes at which they apply.

    Parameters
    ----------
    to
        The path of the file. Its suffix chooses the format, and must be .npz, .nc or .mat.
    suite
        The suite that sets the grid and the sample counts, as a built-in suite's name or as the
        path of a suite file.
    case
        The case, as a name such as "uniform-100" or as a `Case`.
    split
        The split to use, which is "train", "validation" or "test".
    data_dir
        The directory that holds the samples. The default is `$BENCH_PDE_DATA` if that is set, and
        otherwise the user's cache directory.
    replace
        Whether to overwrite the file if it exists.
    """
    path = Path(to).expanduser()
    suffix = choose("file type", path.suffix, (".npz", ".nc", ".mat"))
    if path.exists() and not replace:
        raise UsageError(f"{path} exists; choose another name, or pass --replace")
    samples = suite_split(suite, case, split, data_dir)
    arrays = {"y": samples.y, **samples.fields, "u": samples.u}
    arrays = {name: array for name, array in arrays.items() if all(array.shape)}
    fields = equation_fields(samples.source).items()
    arrays |= {name: LazyArray(x.shape, x.dtype, x.__getitem__) for name, x in fields}
    if _total_bytes(arrays) > free_bytes(path.absolute()):
        raise UsageError(
            f"too little disk space: {path} needs {format_bytes(_total_bytes(arrays))}"
        )
    ensure_built(samples.shards)
    with replacing(path) as scratch:
        if suffix == ".nc":
            import dask

            with dask.config.set(scheduler="synchronous"):
                as_dataset(samples).to_netcdf(scratch, engine="h5netcdf")
        elif suffix == ".npz":
            _write_npz(scratch, arrays)
        else:
            _write_matlab(scratch, arrays)
    return path
