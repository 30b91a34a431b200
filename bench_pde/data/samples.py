"""Presenting a split as the `Samples` on which models train."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bench_pde.data.cases import Case
from bench_pde.data.obstacles import finite_inputs
from bench_pde.data.source import Indices, Split
from bench_pde.fem.grid import Field, level_cells, levels_from


class Samples:
    """The training or validation samples that `Baseline.fit` receives.

    The attribute `y` holds the parameters, of shape (N, p). The attributes `kappa` and `u` have the
    shape (N, n+1, n+1), and are read only when you index them. The dictionary `fields` holds kappa
    and each other field that depends on y, and these are read in the same way. On a cube, each
    field has a third axis of n+1 nodes.

    A multilevel model may get more samples on the coarser levels. `level_counts` then gives the
    number of samples on each level, coarsest first. The input fields exist for all those samples.
    `y` and `u` hold only the samples of the finest level, and `len(samples)` counts only these.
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
