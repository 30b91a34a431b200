"""The interface between a job and its data, which has inputs, solutions and perhaps a reference."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bench_pde.data.cases import Case
from bench_pde.data.fingerprints import Generation
from bench_pde.data.store import Shard
from bench_pde.fem.grid import Field, Grid
from bench_pde.fem.inputs import Inputs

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
        is_plain = isinstance(first, slice | int | np.integer) and not isinstance(first, bool)
        indices = (
            np.array(range(len(self))[first], int) if is_plain else np.arange(len(self))[first]
        )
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
        """Return the mean in float64. With axis=0, only one sample is in memory at a time."""
        if axis != 0:
            return np.asarray(np.asarray(self).mean(axis, dtype=np.float64))
        return sum(self, np.zeros(self.shape[1:])) / len(self)


@dataclass(frozen=True, eq=False)
class Split:
    """The samples of "train", "validation" or "test", with lazy inputs and solutions u."""

    source: "CaseData"
    name: str
    inputs: Inputs
    u: LazyArray
    reference: Mapping[str, LazyArray] | None = None
    """The terms of `fem/reference.py`, if the solutions on a finer grid are known."""
    shards: Sequence[Shard] = ()
    """The shards that must be solved and stored before the split is read."""
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.u)

    @property
    def y(self) -> LazyArray:
        return cast(LazyArray, self.inputs.y)

    @property
    def fields(self) -> dict[str, LazyArray]:
        """The input fields for users, without the kappa of ones that stands in for none."""
        has_kappa = self.source.case.has_kappa
        return {name: x for name, x in self.inputs.fields.items() if name != "kappa" or has_kappa}

    @property
    def kappa(self) -> LazyArray:
        return cast(LazyArray, self.inputs.kappa)


@dataclass(frozen=True, kw_only=True)
class CaseData(ABC):
    """One case's data on one grid."""

    case: Case
    cells: int
    reference_cells: int | None = None
    solver: str | None = None
    """The name of the solver that the run asked for. It is None for imported data."""
    generation: Generation = field(default_factory=Generation)

    @property
    def grid(self) -> Grid:
        """The grid of the inputs and the solutions."""
        return Grid(self.cells, self.case.dimension)

    @property
    def needs_float64(self) -> bool:
        """Whether rounding the solutions to float32 would spoil them."""
        return False

    @abstractmethod
    def split(self, name: str, count: int | None = None, level_cells: int | None = None) -> Split:
        """Return all samples of the split `name`, or the first `count`.

        With `level_cells`, u is the solution on that coarser level.
        """

    @abstractmethod
    def trial_inputs(self, count: int) -> Inputs:
        """Return the inputs of `count` samples that are no test samples, to try a model on."""

    @abstractmethod
    def require_paired(self, splits: Sequence[Split]) -> None:
        """Raise UsageError unless these solutions belong to the inputs that this process gets."""

    def describe_in(self, root: Path) -> None:  # noqa: B027
        """Store below `root` whatever a trained model needs to be loaded without this data."""

    def located(self) -> Self:
        """Return this data with its problem's code as this machine has it."""
        return self
