"""Data whose samples came from elsewhere, and the folder in which they are kept.

The folder is named by the hash of its content, so no two datasets ever share a folder.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import xxhash
from numpy.typing import NDArray

from bench_pde.data.cases import Case
from bench_pde.data.fingerprints import Generation
from bench_pde.data.manifest import Manifest
from bench_pde.data.source import CaseData, Indices, LazyArray, Split
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs
from bench_pde.system.files import imported_directory, write_text
from bench_pde.system.parsing import read_table, validated
from bench_pde.upgrade.imported import move_out_of_the_cache

FORMAT_VERSION = 4
MANIFEST, CHECKSUMS, ORDER = "manifest.json", "checksums.npy", "order.npy"
# Each variable has a .npy file with all samples, and a column in the table of checksums.
VARIABLES = ("kappa", "u", "y")


def file_of(variable: str, fields: Sequence[str]) -> str:
    """Return the name of the file that holds a variable of imported data.

    The further input `fields` are numbered, since their names come from the user.
    """
    return f"field-{fields.index(variable)}.npy" if variable in fields else f"{variable}.npy"


def folder_of(root: Path, content_hash: str) -> Path:
    """Return the folder of the imported data with this hash, for the data directory `root`."""
    move_out_of_the_cache(root / "imported", home := imported_directory(root))
    left_behind = root / "imported" / content_hash
    return left_behind if content_hash and left_behind.exists() else home / content_hash


def checksums(samples: Field) -> NDArray[np.uint64]:
    """Return a checksum of each sample's values in float64, whatever type they are stored in."""
    rows = np.ascontiguousarray(samples, "<f8").reshape(len(samples), np.prod(samples.shape[1:]))
    return np.array([xxhash.xxh3_64_intdigest(row.data) for row in rows], np.uint64)


@dataclass(frozen=True, kw_only=True)
class Imported(CaseData):
    """The data of an imported case, which is read from its folder and checked on each read."""

    folder: Path
    manifest: Manifest
    counts: dict[str, int]

    @classmethod
    def open(cls, case: Case, root: Path, cells: int, counts: dict[str, int]) -> Self:
        """Return the stored data of an imported case, or raise UsageError if it does not fit."""
        assert case.origin
        folder = folder_of(root, case.digest)
        if not (path := folder / MANIFEST).is_file():
            raise UsageError(
                f"the imported data {case.name} is not in {folder.parent}. Name the data "
                "directory that has it with --data-dir, or import its files again, as before."
            )
        manifest = validated(Manifest, read_table(path, json.loads, FORMAT_VERSION), path)
        if cells != manifest.nodes - 1:
            raise UsageError(
                f"{case.name} has {manifest.nodes - 1} cells, not {cells}. To coarsen its grid, "
                "import it with --every."
            )
        for name, (start, stop) in manifest.splits.items():
            if counts[name] > stop - start:
                raise UsageError(
                    f"{case.name} has {stop - start} {name} samples, not {counts[name]}"
                )
        return cls(
            case=replace(case, p=manifest.p, origin=replace(case.origin, manifest=manifest)),
            cells=cells,
            generation=Generation(turn=case.origin.turn),
            folder=folder,
            manifest=manifest,
            counts=counts,
        )

    @property
    def needs_float64(self) -> bool:
        """Whether float32 would spoil the solutions. It cannot if they were imported in float32."""
        if not self.case.needs_float64(self.cells):
            return False
        u = self.split("train").u[:1]
        with np.errstate(over="ignore"):
            return not np.array_equal(u, u.astype(np.float32))

    def _damaged(self, cause: object) -> UsageError:
        return UsageError(f"{self.folder} is damaged ({cause}). Import {self.case.name} again.")

    @cached_property
    def _checksums(self) -> NDArray[np.uint64]:
        return np.asarray(np.load(self.folder / CHECKSUMS))

    @cached_property
    def _order(self) -> Indices:
        """The stored rows in the order in which the splits take them."""
        if self.manifest.order is None:
            return np.arange(len(self._checksums))
        if checksums((order := np.load(self.folder / ORDER))[None])[0] != self.manifest.order:
            raise ValueError(f"{ORDER} does not match its checksum")
        return np.asarray(order)

    def _read(self, variable: str, shape: tuple[int, ...], first: int, indices: Indices) -> Field:
        """Return one variable of some samples, of the split that starts at position `first`.

        The file is not mapped into memory, since its pages would count as the job's own memory.
        """
        try:
            rows, fields = self._order[first + np.asarray(indices, int)], self.manifest.fields
            column = (*VARIABLES, *fields).index(variable)
            with (self.folder / file_of(variable, fields)).open("rb") as file:
                np.lib.format.read_magic(file)
                dtype, start = np.lib.format.read_array_header_1_0(file)[2], file.tell()
                stored = np.zeros((len(rows), *shape), dtype)
                for row, sample in zip(rows, stored, strict=True):
                    file.seek(start + row * sample.nbytes)
                    file.readinto(sample.reshape(-1).view(np.uint8))
            wrong = checksums(values := stored.astype(np.float64)) != self._checksums[rows, column]
        except (OSError, ValueError, EOFError, IndexError, TypeError) as error:
            raise self._damaged(error) from None
        if wrong.any():
            raise self._damaged(
                f"{variable} of sample {rows[wrong][0]} does not match its checksum"
            )
        return values

    def split(self, name: str, count: int | None = None, level_cells: int | None = None) -> Split:
        assert not level_cells, (
            "solutions on other levels need the equation, which imported data does not have"
        )
        count, grid = self.counts[name] if count is None else count, self.manifest.grid.shape
        first, _ = self.manifest.splits[name]  # type: ignore[index]
        shapes = {"y": (self.case.p,), "u": grid} | dict.fromkeys(self.case.varying, grid)
        arrays = {
            key: LazyArray((count, *shape), np.dtype(float), partial(self._read, key, shape, first))
            for key, shape in shapes.items()
        }
        u = arrays.pop("u")
        facts: dict[str, Any] = {"case": self.case.name, "split": name, "cells": self.cells}
        return Split(self, name, Inputs.of(arrays), u, attributes=facts)

    def describe_in(self, root: Path) -> None:
        """Store the manifest below `root`, since a trained model needs the grid and the ranges."""
        write_text(folder_of(root, self.folder.name) / MANIFEST, self.manifest.model_dump_json())

    def trial_inputs(self, count: int) -> Inputs:
        """Return the inputs of some training samples, subsampled if a plan asks for a coarser grid.

        If only the manifest is here, the inputs are random values within the data's ranges.
        """
        grid = self.manifest.grid.with_cells(self.cells)
        if not (self.folder / CHECKSUMS).exists():
            uniform, ranges = np.random.default_rng(0).uniform, self.manifest.ranges
            shape = (count, *grid.shape)
            fields = {name: uniform(*ranges[name], shape) for name in self.case.varying}
            return Inputs(uniform(*ranges.get("y", (0, 1)), (count, self.case.p)), fields)
        train, step = self.split("train"), (self.manifest.nodes - 1) // self.cells
        inputs = train.inputs[np.arange(count) % len(train)]
        nodes = [slice(None, None, step)] * grid.dimension
        return Inputs(inputs.y, {k: x[:, *nodes].copy() for k, x in inputs.fields.items()})

    def require_paired(self, splits: Sequence[Split]) -> None:
        """Do nothing, since the inputs are stored with u, and each is checked as it is read."""
