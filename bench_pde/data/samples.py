"""Presenting a split as the `Samples` on which models train, or as an xarray dataset."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from bench_pde.data.cases import Case
from bench_pde.data.obstacles import finite_inputs
from bench_pde.data.shard_files import COORDINATES
from bench_pde.data.source import CaseData, Indices, LazyArray, Split
from bench_pde.fem.equation import DEFAULT
from bench_pde.fem.grid import Field, level_cells, levels_from

if TYPE_CHECKING:
    import xarray

CHUNK_NODES = 2**22


class Samples:
    """The training or validation samples that `Baseline.fit` receives.

    The attribute `y` holds the parameters, of shape (N, p). The attributes `kappa` and `u` have the
    shape (N, n+1, n+1), and are read only when you index them. The dictionary `fields` holds kappa
    and each other field that depends on y, and these are read in the same way. On a cube, each
    field has a third axis of n+1 nodes.

    A multilevel model may get more samples on the coarser levels. `level_counts` then gives the
    number of samples on each level, coarsest first. The input fields cover all those samples, while
    `y`, `u` and `len` cover only the samples of the finest level.
    """

    def __init__(
        self,
        split: Split,
        level_counts: Sequence[int] = (),
        galerkin: bool = False,
        coarse_cells: int = 0,
    ) -> None:
        self._grid, self._cells = split.source.grid, level_cells(split.source.cells)
        self.level_counts = list(level_counts) or [len(split)] * len(self._cells)
        self.galerkin = galerkin
        self._read_levels = len(levels_from(split.source.cells, coarse_cells))
        first = partial(split.source.split, split.name)
        self._splits = [first(self.level_counts[0])]
        self.inputs = finite_inputs(split.source.case, self._splits[0].inputs)
        self.fields, self.kappa = self.inputs.fields, self.inputs.kappa
        if galerkin:
            self._splits = [*map(first, self.level_counts, [*self._cells[:-1], None])]
        self.u = replace(self._splits[-1].u, shape=(len(self), *self.kappa.shape[1:]))

    def __len__(self) -> int:
        return self.level_counts[-1]

    def stored_splits(self) -> list[Split]:
        """Return the splits that must be solved before training starts.

        Levels below the finest one that has at most `coarse_cells` cells are left out.
        """
        return self._splits[-self._read_levels :]

    def parameters(self, indices: Sequence[int] | Indices) -> Field:
        """Return the parameters y of some samples, even of those with only coarse solutions.

        Parameters
        ----------
        indices
            The numbers of the samples, counted from 0.
        """
        self._splits[0].source.case.require_y()
        return np.asarray(self.inputs.y.load(np.asarray(indices)))

    @cached_property
    def y(self) -> Field:
        return self.parameters(np.arange(len(self)))

    def on_level(self, indices: Sequence[int] | Indices, level: int) -> Field:
        """Return the solutions of some samples on one level of the grid.

        Parameters
        ----------
        indices
            The numbers of the samples, counted from 0.
        level
            The number of the level. The coarsest level is 1.
        """
        if max(indices) >= self.level_counts[level - 1]:
            raise IndexError(f"level {level} has only {self.level_counts[level - 1]} samples")
        if self.galerkin:
            return self._splits[level - 1].u[indices]
        grid = self._grid.with_cells(self._cells[level - 1])
        return np.ascontiguousarray(grid.subsample(self._splits[0].u[indices]))

    def solutions(self, indices: Sequence[int] | Indices, levels: int | None = None) -> list[Field]:
        """Return the stored solutions of some samples, as a list with an array for each level.

        If the coarser solutions are only subsamples of the finer ones, the list holds only the
        finest level that was asked for.

        Parameters
        ----------
        indices
            The numbers of the samples, counted from 0.
        levels
            The number of levels to cover, counted from the coarsest. By default, all levels are
            covered.
        """
        levels = levels or len(self._cells)
        wanted = range(1, levels + 1) if self.galerkin else [levels]
        return [self.on_level(indices, level) for level in wanted]

    def corrections(
        self, indices: Sequence[int] | Indices, levels: int | None = None
    ) -> list[Field]:
        """Return the level corrections of some samples, as float64 arrays, coarsest first.

        Parameters
        ----------
        indices
            The numbers of the samples, counted from 0.
        levels
            The number of levels to return, counted from the coarsest. By default, all levels are
            returned.
        """
        from bench_pde.fem.prolongation import corrections, decompose

        solutions = [v.astype(np.float64) for v in self.solutions(indices, levels)]
        if self.galerkin:
            return corrections(solutions, self._grid.dimension)
        return decompose(solutions[0], dimension=self._grid.dimension)


def reading_seconds(case: Case, cells: int) -> float:
    """Return about how long it takes to evaluate and copy the input fields of one sample."""
    seconds = []
    for index in range(3):
        started = time.perf_counter()
        for name in case.varying:
            if case.is_imported:
                field = np.ones(case.grid(cells).shape)
            else:
                field = case.field(name, case.sample("train", index), cells)
            np.array([field]).astype(np.float32).copy()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def equation_fields(source: CaseData) -> dict[str, Field]:
    """Return the source, the obstacle and the boundary values that all samples share, as fields.

    The result is empty for the default equation. The field "boundary" is NaN where u is unknown.
    If the boundary values depend on y, the field "dirichlet" is 1 where they apply, or else 0.
    """
    case, shape = source.case, source.grid.shape
    if case.is_imported or case.has_own_solver:
        return {}
    equation, values_vary = case.equation, "boundary_values" in case.varying
    is_zero = equation.sides.is_zero and not values_vary
    if equation.source == DEFAULT.source and is_zero and equation.obstacle is None:
        return {}
    shared = case.shared(source.cells)
    fields: dict[str, Field] = {
        name: np.full(shape, shared[name]) for name in ("source", "obstacle") if name in shared
    }
    if values_vary:
        fields["dirichlet"] = shared["boundary"].mask(source.cells).astype(np.float64)
    else:
        fields["boundary"] = shared["boundary"].impose(np.full(shape, np.nan))
    return fields


def as_dataset(split: Split) -> "xarray.Dataset":
    """Return a split as a lazy xarray dataset with y, the input fields and u."""
    import dask.array
    import xarray

    x = np.arange(split.source.cells + 1) / split.source.cells
    axes, nodes = COORDINATES[: split.source.case.dimension], math.prod(split.source.grid.shape)

    def variable(array: LazyArray, dimensions: tuple[str, ...], meaning: str) -> xarray.Variable:
        chunks = (min(max(CHUNK_NODES // nodes, 1), 32), *[-1] * (array.ndim - 1))
        empty = np.empty((0,) * array.ndim, array.dtype)
        lazy = dask.array.from_array(array, chunks, name=False, meta=empty)
        return xarray.Variable(("sample", *dimensions), lazy, {"long_name": meaning})

    y, meanings = split.inputs.y, {"kappa": "diffusion coefficient", "u": "solution"}
    fields = {**split.fields, "u": split.u}
    return xarray.Dataset(
        {
            **({"y": variable(y, ("parameter",), "parameters")} if y.shape[1] else {}),
            **{
                k: variable(field_array, axes, meanings.get(k, k))
                for k, field_array in fields.items()
            },
            **{name: (axes, field) for name, field in equation_fields(split.source).items()},
        },
        coords={"sample": np.arange(len(split)), **dict.fromkeys(axes, x)},
        attrs=split.attributes,
    )
