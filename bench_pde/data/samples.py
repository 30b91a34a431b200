"""Lazy views of a split: the arrays that models train on, and the xarray Dataset."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bench_pde.data.build import build_shard
from bench_pde.data.cases import Case
from bench_pde.data.store import DamagedShard, Shard, Split
from bench_pde.fem.grid import Field, corrections, decompose, level_cells

if TYPE_CHECKING:
    import xarray

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class LazyArray:
    """An array whose samples are loaded when it is indexed. `np.asarray` loads all of them."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[Indices], Field]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Field:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if first is Ellipsis or first is None:
            return np.asarray(np.asarray(self)[key])
        indices = np.arange(len(self))[first]
        loaded = self.load(np.ravel(indices))
        if not rest and np.ndim(indices) == 1:
            return loaded
        # Indexing the loaded rows in the same form keeps numpy's rules for mixed indices.
        rows = np.arange(len(loaded)).reshape(np.shape(indices))
        return np.asarray(loaded[(slice(None) if isinstance(first, slice) else rows, *rest)])

    def __iter__(self) -> Iterator[Field]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Field:
        return np.asarray(self[:], dtype=dtype)

    def mean(self, axis: int | None = None) -> Field:
        """The float64 mean. Over samples (axis=0), it needs memory for one sample only."""
        if axis != 0:
            return np.asarray(np.asarray(self).mean(axis, dtype=np.float64))
        return sum(self, np.zeros(self.shape[1:])) / len(self)


def _read(split: Split, shards: list[Shard], variable: str, indices: Indices) -> Field:
    shape, dtype = split.layout[variable]
    out = np.empty((len(indices), *shape), dtype)
    numbers, rows = np.divmod(indices, split.shard_size)
    for number in np.unique(numbers):
        shard, wanted = shards[number], numbers == number
        try:
            out[wanted] = shard.read(variable, rows[wanted].tolist())
        except DamagedShard:
            build_shard(shard)
            out[wanted] = shard.read(variable, rows[wanted].tolist())
    return out


def stored(split: Split, variable: str) -> LazyArray:
    """One stored variable. A shard that turns out to be missing or damaged is built on the way."""
    shape, dtype = split.layout[variable]
    return LazyArray(
        (split.count, *shape), np.dtype(dtype), partial(_read, split, split.shards(), variable)
    )


def _coefficients(split: Split, indices: Indices) -> Field:
    out = np.empty((len(indices), split.cells + 1, split.cells + 1))
    for row, index in enumerate(indices):
        out[row] = split.case.coefficient(split.case.sample(split.name, index), split.cells)
    return out


def coefficients(split: Split) -> LazyArray:
    """kappa, which is recomputed from y and not stored."""
    shape = (split.count, split.cells + 1, split.cells + 1)
    return LazyArray(shape, np.dtype(np.float64), partial(_coefficients, split))


class Samples:
    """Training or validation data: `y` (N, p), and the lazy `kappa` and `u` (N, n+1, n+1).

    A multilevel model may get more samples on coarser levels: `level_counts` says how many,
    coarsest first, and `kappa` then covers them all, while `y`, `u` and `len` cover the finest.
    """

    def __init__(
        self, split: Split, level_counts: Sequence[int] = (), galerkin: bool = False
    ) -> None:
        self._cells = level_cells(split.cells)
        self.level_counts = list(level_counts) or [split.count] * len(self._cells)
        self.galerkin = galerkin
        self._split = finest = replace(split, count=self.level_counts[-1])
        widest = replace(split, count=self.level_counts[0])
        self._splits = [widest]
        if galerkin:
            coarse = zip(self._cells[:-1], self.level_counts[:-1], strict=True)
            self._splits = [replace(split, level_cells=c, count=n) for c, n in coarse] + [finest]
        self._solutions = [stored(source, "u") for source in self._splits]
        self.kappa = coefficients(widest)
        self.u = replace(self._solutions[-1], shape=(finest.count, *self.kappa.shape[1:]))

    def __len__(self) -> int:
        return self._split.count

    def stored_splits(self) -> list[Split]:
        """What must be built for these samples to be read."""
        return self._splits

    def parameters(self, indices: Sequence[int] | Indices) -> Field:
        """y of some samples, including those that only coarser levels have."""
        return np.array([self._split.case.sample(self._split.name, index) for index in indices])

    @cached_property
    def y(self) -> Field:
        return self.parameters(range(len(self)))

    def solutions(self, indices: Sequence[int] | Indices, levels: int | None = None) -> list[Field]:
        """As stored: on each of the coarsest `levels` levels, or on the last if it has the rest."""
        levels = levels or len(self._cells)
        if max(indices) >= self.level_counts[levels - 1]:
            raise IndexError(f"level {levels} has only {self.level_counts[levels - 1]} samples")
        if self.galerkin:
            return [v[indices] for v in self._solutions[:levels]]
        step = self._cells[-1] // self._cells[levels - 1]
        return [np.ascontiguousarray(self._solutions[0][indices][:, ::step, ::step])]

    def corrections(
        self, indices: Sequence[int] | Indices, levels: int | None = None
    ) -> list[Field]:
        """The float64 level corrections of some samples, on the coarsest `levels` levels."""
        solutions = [v.astype(np.float64) for v in self.solutions(indices, levels)]
        return corrections(solutions) if self.galerkin else decompose(solutions[0])


def reading_seconds(case: Case, cells: int) -> float:
    """About what one sample takes to read: its kappa is timed, and its u is moved in memory."""
    seconds = []
    for index in range(3):
        started = time.perf_counter()
        kappa = case.coefficient(case.sample("train", index), cells)
        np.array([kappa]).astype(np.float32).copy()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def as_dataset(split: Split) -> "xarray.Dataset":
    """A lazy, self-describing Dataset of y (sample, parameter), kappa and u (sample, x1, x2)."""
    import dask.array
    import xarray

    def variable(array: LazyArray, dimensions: tuple[str, ...], meaning: str) -> xarray.Variable:
        chunks = (min(split.shard_size, 32), *array.shape[1:])
        empty = np.empty((0,) * array.ndim, array.dtype)
        lazy = dask.array.from_array(array, chunks, name=False, meta=empty)
        return xarray.Variable(("sample", *dimensions), lazy, {"long_name": meaning})

    x = np.arange(split.cells + 1) / split.cells
    return xarray.Dataset(
        {
            "y": variable(stored(split, "y"), ("parameter",), "parameters"),
            "kappa": variable(coefficients(split), ("x1", "x2"), "diffusion coefficient"),
            "u": variable(stored(split, "u"), ("x1", "x2"), "finite element solution"),
        },
        coords={"sample": np.arange(split.count), "x1": x, "x2": x},
        attrs=split.attributes,
    )
