"""Solutions on disk: for each shard a Zarr group in xarray's layout, and a manifest of checksums.

Zarr reads a missing chunk as a fill value, so nothing is trusted without the manifest. It is
written last, and every read checks the samples that it returns. Each variable of a shard is one
uncompressed chunk, so a single sample can be read at its offset.
"""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from filelock import BaseFileLock

from bench_pde.data.cases import Case
from bench_pde.data.sampling import SPLITS
from bench_pde.data.shard_files import axis_names, checksum_seed, chunk_path, remove_shard
from bench_pde.fem.grid import Field, Grid
from bench_pde.fem.pde import TOLERANCE
from bench_pde.system.files import file_lock, path_name, replacing

FORMAT_VERSION = 1
# The name of the solver in the folders and attributes of data that a problem's own solver made.
OWN_SOLVER = "own"
# Such a solver may be slow. Small shards keep all cores busy, and lose little to an interrupt.
OWN_SOLVER_SHARD_SIZE = 8
# A generation whose name starts with these hexadecimal digits stores every variable in float64.
FLOAT64_PREFIX = "f64f64"
MESHES = {
    2: "P1; a[i, j] is at (i, j)/cells; cells are cut from (i, j) to (i+1, j+1)",
    3: "P1; a[i, j, k] is at (i, j, k)/cells; cells are cut into six tetrahedra (Kuhn)",
}


def is_in_float64(generation: str | None) -> bool:
    """Return whether the generation of this name stores its training solutions in float64."""
    return (generation or "").startswith(FLOAT64_PREFIX)


@dataclass(frozen=True)
class Recipe:
    """How the samples of one split of a case are solved, with kappa on `cells` cells.

    `reference_cells` adds the terms for scoring against that grid. `level_cells` makes u the
    Galerkin solution on that coarser level.
    """

    root: Path
    case: Case
    split: str
    cells: int
    reference_cells: int | None = None
    level_cells: int | None = None
    solver: str = "multigrid"
    generation: str | None = None

    @cached_property
    def key(self) -> str:
        """The folder below `root`. Its name holds everything on which the stored values depend."""
        parts = [self.split, str(self.cells)]
        parts += [f"ref{self.reference_cells}"] if self.reference_cells else []
        parts += [f"level{self.level_cells}"] if self.level_cells else []
        case = filter(None, [path_name(self.case.stored_name), self.case.digest, self.generation])
        return f"v{FORMAT_VERSION}/{'-'.join(case)}/{'-'.join([*parts, self.solver])}"

    @property
    def finest_cells(self) -> int:
        return self.reference_cells or self.cells

    def nodes(self, cells: int) -> int:
        """Return the number of nodes in the case's grid of `cells` cells."""
        return int((cells + 1) ** self.case.dimension)

    @property
    def shard_size(self) -> int:
        """The number of samples in a shard, which is a power of two with at most 2^23 nodes."""
        most = OWN_SOLVER_SHARD_SIZE if self.solver == OWN_SOLVER else 128
        nodes = self.nodes(self.cells)
        if self.case.dimension == 3:  # Its references are slow, so they are spread over more cores.
            nodes = max(nodes, self.nodes(self.finest_cells // 2))
        fitting = max(2**23 // nodes, 1)
        return 1 << (min(fitting, most).bit_length() - 1)

    @cached_property
    def layout(self) -> dict[str, tuple[tuple[int, ...], str]]:
        """For each stored variable, the shape of one sample and the type of its numbers."""
        shape = Grid(self.level_cells or self.cells, self.case.dimension).shape
        compact = "<f8" if is_in_float64(self.generation) else "<f4"
        layout: dict[str, tuple[tuple[int, ...], str]] = {
            "y": ((self.case.p,), "<f8"),
            "u": (shape, compact if self.split == "train" else "<f8"),
        }
        if self.reference_cells:
            layout["coupling"] = ((2, *shape), compact)
            layout["gap"] = layout["size"] = ((2,), "<f8")
        return layout

    @property
    def attributes(self) -> dict[str, Any]:
        """The description of the data that each shard and each exported dataset carries."""
        return {
            "format_version": FORMAT_VERSION,
            "equation": self.case.require_pde().description,
            "mesh": MESHES[self.case.dimension],
            "case": self.case.name,
            "problem_hash": self.case.digest,
            "distribution": self.case.distribution,
            "split": self.split,
            "cells": self.level_cells or self.cells,
            "solver": self.solver,
            **({} if self.solver == OWN_SOLVER else {"tolerance": TOLERANCE}),
            **({"reference_cells": self.reference_cells} if self.reference_cells else {}),
        }

    def shards(self, count: int) -> list["Shard"]:
        """Return the shards that hold the first `count` samples."""
        starts = range(0, count, self.shard_size)
        return [Shard(self, start, min(start + self.shard_size, count)) for start in starts]

    def stored_shards(self) -> Iterator["Shard"]:
        """Yield this generation's stored shards on this grid, of any split, level or solver."""
        pattern = rf"({'|'.join(SPLITS)})-{self.cells}(?:-ref(\d+))?(?:-level(\d+))?-([a-z]+)"
        for path in sorted((self.root / self.key).parent.glob(f"*-{self.cells}-*/*.json")):
            if match := re.fullmatch(rf"{pattern}/(\d+)-(\d+)", f"{path.parent.name}/{path.stem}"):
                split, reference, level, solver, start, stop = match.groups()
                fine, coarse = (int(cells) if cells else None for cells in (reference, level))
                grids = replace(self, reference_cells=fine, level_cells=coarse)
                yield Shard(replace(grids, split=split, solver=solver), int(start), int(stop))


class DamagedShard(Exception):
    """A shard is missing, incomplete or does not match its checksums."""


@dataclass(frozen=True)
class Shard:
    """The samples of a split from `start` to before `stop`, which are stored together."""

    recipe: Recipe
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    @cached_property
    def path(self) -> Path:
        return self.recipe.root / self.recipe.key / f"{self.start:07d}-{self.stop:07d}.zarr"

    @property
    def manifest_path(self) -> Path:
        return self.path.with_suffix(".json")

    @property
    def has_fingerprint(self) -> bool:
        """Whether the shard is stored with a fingerprint, as no residual can test all of it."""
        return bool(self.recipe.reference_cells) or self.recipe.solver == OWN_SOLVER

    @property
    def fingerprint_path(self) -> Path:
        """The file with the fingerprint of the shard's first sample. It only saves a solve."""
        return self.path.with_suffix(".kappa")

    @property
    def bytes(self) -> int:
        """The size of the shard's arrays."""
        sizes = (math.prod(shape) * int(dtype[-1]) for shape, dtype in self.recipe.layout.values())
        return len(self) * sum(sizes)

    def lock(self) -> BaseFileLock:
        return file_lock(self.path.with_suffix(".lock"))

    @cached_property
    def _seed(self) -> int:
        return checksum_seed(self.recipe.key, self.start)

    def _checksum(self, sample: Field) -> str:
        return xxhash.xxh3_64_hexdigest(sample.data, seed=self._seed)

    def _chunk(self, variable: str) -> Path:
        return chunk_path(self.path, variable, self.recipe.case.dimension)

    def _metadata_checksum(self) -> str:
        files = [self.path / folder / "zarr.json" for folder in ("", *self.recipe.layout)]
        return xxhash.xxh3_64_hexdigest(b"".join(file.read_bytes() for file in files))

    def write(self, arrays: dict[str, Field]) -> None:
        """Store the variables of `Recipe.layout`. The caller holds the lock."""
        import zarr

        remove_shard(self.path)
        attributes = self.recipe.attributes | {"first_sample": self.start}
        try:
            group = zarr.create_group(self.path, zarr_format=3, attributes=attributes)
            for name, array in arrays.items():
                group.create_array(
                    name,
                    shape=array.shape,
                    chunks=array.shape,
                    dtype=array.dtype,
                    compressors=None,
                    fill_value=math.nan,
                    dimension_names=axis_names(self.recipe.case.dimension)[name],
                )
                # The chunk is the array's bytes, and Zarr would copy them several times.
                self._chunk(name).parent.mkdir(parents=True, exist_ok=True)
                self._chunk(name).write_bytes(array.data)
            manifest = {
                "format_version": FORMAT_VERSION,
                "metadata": self._metadata_checksum(),
                "samples": {name: [*map(self._checksum, array)] for name, array in arrays.items()},
            }
            # No fsync: after a power cut the checksums fail, and the shard is built again.
            with replacing(self.manifest_path, durable=False) as scratch:
                scratch.write_text(json.dumps(manifest))
        except OSError:
            remove_shard(self.path)
            raise

    def read(self, variable: str, rows: list[int] | range) -> Field:
        """Return a variable's rows, counted from the shard's start, or raise DamagedShard."""
        shape, dtype = self.recipe.layout[variable]
        out = np.empty((len(rows), *shape), dtype)
        try:
            checksums = json.loads(self.manifest_path.read_bytes())["samples"][variable]
            with self._chunk(variable).open("rb", buffering=0) as chunk:
                for sample, row in zip(out, rows, strict=True):
                    chunk.seek(row * sample.nbytes)
                    complete = chunk.readinto(sample.data) == sample.nbytes
                    if not complete or self._checksum(sample) != checksums[row]:
                        raise DamagedShard(self.path)
        except (FileNotFoundError, ValueError, LookupError, TypeError) as error:
            raise DamagedShard(self.path) from error
        return out

    def is_intact(self) -> bool:
        """Return whether the shard is stored, and all of it matches its checksums."""
        try:
            for variable in self.recipe.layout:
                for start in range(0, len(self), 16):
                    self.read(variable, range(start, min(start + 16, len(self))))
            stored = json.loads(self.manifest_path.read_bytes())["metadata"]
            return bool(stored == self._metadata_checksum())
        except (DamagedShard, FileNotFoundError, KeyError):
            return False
