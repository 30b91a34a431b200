"""Data whose samples bench_pde draws and solves, and the choice of its generation."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from bench_pde.data.build import build_shard, require_converging_solvers
from bench_pde.data.fingerprints import Generation, agree, field_fingerprint, fingerprint
from bench_pde.data.pairing import generation_pairs, solutions_pair
from bench_pde.data.sampling import SPLITS
from bench_pde.data.source import CaseData, Indices, LazyArray, Split
from bench_pde.data.store import (
    FLOAT64_PREFIX,
    OWN_SOLVER,
    DamagedShard,
    Recipe,
    Shard,
    is_in_float64,
)
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs
from bench_pde.system.files import digest


def _read(recipe: Recipe, shards: list[Shard], variable: str, indices: Indices) -> Field:
    """Return one stored variable of some samples, and build missing or damaged shards first."""
    shape, dtype = recipe.layout[variable]
    out = np.empty((len(indices), *shape), dtype)
    numbers, rows = np.divmod(indices, recipe.shard_size)
    for number in np.unique(numbers):
        shard, wanted = shards[number], numbers == number
        try:
            out[wanted] = shard.read(variable, rows[wanted].tolist())
        except DamagedShard:
            require_converging_solvers([shard])
            build_shard(shard)
            out[wanted] = shard.read(variable, rows[wanted].tolist())
    return out


@dataclass(frozen=True, kw_only=True)
class Generated(CaseData):
    """A problem's data. Inputs are computed when they are read, and u is stored below `root`."""

    root: Path
    counts: tuple[int, ...]
    """The number of samples in each split, in the order of SPLITS."""
    solver: str = "multigrid"

    def recipe(self, name: str, level_cells: int | None = None) -> Recipe:
        """Return how the split `name` is solved and stored, perhaps on a coarser level."""
        grids = (self.cells, self.reference_cells if name == "test" else None, level_cells)
        solver = OWN_SOLVER if self.case.has_own_solver else self.solver
        return Recipe(self.root, self.case, name, *grids, solver, self.generation.name)

    def _y(self, name: str, indices: Indices) -> Field:
        """Return the parameters of some samples of the split `name`."""
        return np.reshape([self.case.sample(name, index) for index in indices], (-1, self.case.p))

    def _field(self, name: str, field: str, indices: Indices) -> Field:
        """Return one input field of some samples of the split `name`."""
        out = np.empty((len(indices), *self.grid.shape))
        for row, index in enumerate(indices):
            out[row] = self.case.field(field, self.case.sample(name, index), self.cells)
        return out

    def split(self, name: str, count: int | None = None, level_cells: int | None = None) -> Split:
        count = self.counts[SPLITS.index(name)] if count is None else count
        recipe, double = self.recipe(name, level_cells), np.dtype(float)
        shards = recipe.shards(count)
        stored = {
            key: LazyArray((count, *shape), np.dtype(dtype), partial(_read, recipe, shards, key))
            for key, (shape, dtype) in recipe.layout.items()
            if key != "y"
        }
        y = LazyArray((count, self.case.p), double, partial(self._y, name))
        fields = {
            field: LazyArray((count, *self.grid.shape), double, partial(self._field, name, field))
            for field in ("kappa", *self.case.further)
        }
        u = stored.pop("u")
        return Split(self, name, Inputs(y, fields), u, stored or None, shards, recipe.attributes)

    @property
    def needs_float64(self) -> bool:
        return is_in_float64(self.generation.name)

    def trial_inputs(self, count: int) -> Inputs:
        return self.split("validation", count).inputs[:]

    def require_paired(self, splits: Sequence[Split]) -> None:
        is_same = agree(self.generation.kappa, fingerprint(self.case, self.cells))
        if not (is_same and all(solutions_pair(s) for split in splits for s in split.shards)):
            parts = [*self.case.varying, *(["the solver"] if self.case.has_own_solver else [])]
            raise UsageError(
                f"{' or '.join(parts)} of {self.case.name} is not the one that its "
                "data was made from. It has changed since the run began, or it differs between "
                "processes or machines."
            )

    def located(self) -> Self:
        return replace(self, case=self.case.located(self.root))

    def as_recorded(self, generation: Generation) -> Self:
        """Return this data in a record's generation, without solving or reading any sample.

        The generation's fingerprint gets today's numbers for the fields, but not for the solver.
        """
        fields = field_fingerprint(self.case, self.cells)
        numbers = fields + generation.kappa[len(fields) :]
        return replace(self, generation=generation.model_copy(update={"kappa": numbers}))

    def of_today(self, recorded: Iterable[Generation] = ()) -> Self:
        """Return this data in the first generation that agrees with today's problem.

        A generation agrees if none of its stored shards and none of its records contradicts today's
        fields and solver. The `recorded` generations are tried first, since their data may have
        been deleted. If float32 would spoil the solutions, only a generation in float64 is
        accepted.
        """
        if self.case.dimension == 3:
            from bench_pde.data.cube_limits import require_feasible

            require_feasible(self)
        numbers = fingerprint(self.case, self.cells)
        known = sorted(recorded, key=lambda generation: generation.recency, reverse=True)
        refuted = {generation.name for generation in known if not agree(generation.kappa, numbers)}
        needs_float64 = self.case.needs_float64(self.cells)
        prefix = FLOAT64_PREFIX if needs_float64 else ""
        hashes = (digest([np.round(numbers, 3).tolist(), attempt]) for attempt in itertools.count())
        new = (prefix + digits[len(prefix) :] for digits in hashes)
        for name in itertools.chain([generation.name for generation in known], [None], new):
            if name not in refuted and (is_in_float64(name) or not needs_float64):
                shards = replace(self.recipe("train"), generation=name).stored_shards()
                if generation_pairs(shards, self.reference_cells):
                    break
                refuted.add(name)
        turn = known[0].turn + (name != known[0].name) if known else 0
        return replace(self, generation=Generation(name=name, kappa=numbers, turn=turn))
