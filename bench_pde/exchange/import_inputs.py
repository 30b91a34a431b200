"""Opens the files or arrays that are to be imported, and checks that they form samples."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bench_pde.data.arrays import roles
from bench_pde.data.arrays.choice import Candidate
from bench_pde.data.arrays.containers import arrays_of, naming_the_file
from bench_pde.data.arrays.layouts import Stored, times
from bench_pde.data.arrays.stacks import Stack, stack_shape
from bench_pde.errors import UsageError
from bench_pde.exchange.import_leftovers import require_none_differs


def _has_cubes(part: Stored) -> bool:
    """Return whether an array has three axes in a row that could be the sides of a cube."""
    return any(n > 2 and part.shape[k : k + 3] == (n,) * 3 for k, n in enumerate(part.shape))


def _flat_cube_sides(part: Stored) -> set[int]:
    """Return the sides of the flattened cubes that the rows or the columns of a matrix could be."""
    lengths = [length for length in part.shape if length > 1]
    sides = {round(length ** (1 / 3)) for length in lengths} if len(lengths) == 2 else set()
    return {side for side in sides if side > 2 and side**3 in lengths}


def _suggests_cubes(part: Stored) -> bool:
    """Return whether an array's shape, or the names of its axes, would suit cubes."""
    has_flat_rows = any(side**3 == part.shape[-1] for side in _flat_cube_sides(part))
    return _has_cubes(part) or has_flat_rows or bool(part.directions(3))


def _require_no_cubes(stacks: Mapping[str, Stack]) -> None:
    """Raise UsageError if arrays that were read as squares could just as well hold cubes."""
    u = stacks["u"]
    if len(u.array.parts) > 1 and all(map(_has_cubes, u.array.parts)):
        raise UsageError(
            f"each part of {u.array} could be one cube, or a batch of squares. Say which with "
            "--dimension 3 or --dimension 2."
        )
    fields = [stack for role, stack in stacks.items() if role != "y"]
    parts = [pair for stack in fields for pair in zip(stack.array.parts, stack.axes, strict=True)]
    for part, axis in parts:
        if axis is not None and part.is_third_direction(axis):
            raise UsageError(
                f"the axis {part.dimensions[axis]!r} of {part.name!r} would be read as the "
                f"samples. If it belongs to a cube, give several cubes as {stack_shape(3)}, and "
                "pass --dimension 3. If its slices are the samples, pass --dimension 2."
            )
    sides = set.intersection(
        *(set() if axis is None else _flat_cube_sides(part) for part, axis in parts)
    )
    if "y" in stacks:  # The parameters fix the number of samples.
        sides = {side for side in sides if side**3 == math.prod(u.shape)}
    if sides:
        raise UsageError(
            f"{u.array} holds flattened fields, which could be squares or cubes. For squares of "
            f"{times(u.shape)} nodes, pass --dimension 2. For cubes of {times([max(sides)] * 3)} "
            "nodes, pass --dimension 3."
        )


@dataclass(frozen=True)
class Input:
    """A file, or arrays in memory, that holds the samples of one split or of all splits."""

    data: Any
    split: str
    names: Mapping[str, str | None]
    """The array name that the user gave for kappa, u, y and each further field, or else None."""
    ignored: Sequence[str] = ()
    stated_dimension: int | None = None

    @property
    def dimension(self) -> int:
        """The number of axes of a field, which is 2 unless the user has stated it."""
        return self.stated_dimension or 2

    @property
    def title(self) -> str:
        """The name of this input in messages."""
        is_file = isinstance(self.data, str | os.PathLike)
        kind = "" if self.split == "train" else f"{self.split} "
        return Path(self.data).name if is_file else f"the {kind}arrays"

    @contextmanager
    def arrays(self) -> Iterator[list[Candidate]]:
        """Open the input, and yield the arrays that could have a role."""
        with ExitStack() as stack, naming_the_file(self.data):
            yield roles.offered(arrays_of(self.data, stack, "array"), self.dimension)

    def _own_name(self, arrays: list[Candidate], name: str | None) -> str | None:
        """Return the array name that the user gave, or its counterpart in this input's split."""
        is_there = any(name in (array.name, array.name.strip("/#_-")) for array in arrays)
        if not name or (self.split == "train" and is_there):
            return name
        return roles.name_in_split(arrays, name, self.split) or name

    def stacks(self, arrays: list[Candidate]) -> dict[str, Stack]:
        """Return the stack of kappa, of u, of each further field, and of y if there is one."""
        if self.stated_dimension:
            return self._stacks(arrays)
        try:
            stacks = self._stacks(arrays)
        except UsageError as error:
            parts = (part for array in arrays for part in array.parts)
            if any(map(_suggests_cubes, parts)):
                raise UsageError(f"{error}\nIf the fields are cubes, pass --dimension 3.") from None
            raise
        _require_no_cubes(stacks)
        return stacks

    def _stacks(self, arrays: list[Candidate]) -> dict[str, Stack]:
        names = {role: self._own_name(arrays, name) for role, name in self.names.items()}
        chosen = roles.with_roles(arrays, names, self.split, self.ignored, self.dimension)
        size_and_split = chosen["u"].size, roles.split_of(chosen["u"])
        for array in self.leftovers(arrays, chosen.values()):
            is_beside_u = (array.size, roles.split_of(array)) == size_and_split
            if is_beside_u and (further := roles.further_role(array)):
                chosen.setdefault(further, array)
        y_shape, stacks = chosen["y"].parts[0].shape if "y" in chosen else (), {}
        for role in dict.fromkeys(["kappa", "u", *sorted(chosen.keys() - {"y"})]):
            # Axes of the same name are the same axes, in whatever order an array has them.
            parts = (
                part.in_order(chosen["kappa"].parts[0].dimensions) for part in chosen[role].parts
            )
            reordered = replace(chosen[role], parts=tuple(parts))
            stacks[role] = Stack.of_fields(reordered, self.dimension, y_shape)
        u, fields = stacks["u"], list(stacks.values())
        if "y" in chosen:
            stacks["y"] = Stack.of_vectors(chosen["y"], len(u))
        for field in fields:
            if field.shape != u.shape:
                grids = [f"{stack.array.name!r} has {times(stack.shape)}" for stack in (field, u)]
                raise UsageError(
                    f"from sample 0 on, {' nodes, but '.join(grids)}; they need one grid"
                )
        for other in stacks.values():
            _require_paired(other, u)
        return stacks

    def leftovers(self, arrays: list[Candidate], used: Iterable[Candidate]) -> list[Candidate]:
        """Return the arrays that are neither used nor ignored on request."""
        used_names = {part.name for array in used for part in array.parts}
        unused = []
        for array in arrays:
            parts = tuple(part for part in array.parts if part.name not in used_names)
            if len(parts) == len(array.parts):
                unused.append(array)
            else:
                unused += [Candidate(part.name, (part,)) for part in parts]
        return [
            array for array in unused if not roles.is_among(array, [*self.ignored, *roles.DERIVED])
        ]

    def shares_data_with(self, other: "Input") -> bool:
        """Return whether both inputs read the same file, or the same arrays in memory."""
        if isinstance(self.data, str | os.PathLike) and isinstance(other.data, str | os.PathLike):
            return Path(self.data) == Path(other.data)
        return self.data is other.data

    def own_split(self, name: str) -> "Input | None":
        """Return an input for the split `name` if this data has arrays for that split, or None."""
        with self.arrays() as arrays:
            stacks = self.stacks(arrays)
        training_arrays = [stacks[role].array for role in ("kappa", "u")]
        if not all(roles.split_of(array) in (None, "train") for array in training_arrays):
            return None
        offered = [
            other
            for other in self.leftovers(arrays, training_arrays)
            if roles.split_of(other) == name
        ]
        has_twin = any(roles.name_in_split(offered, array.name, name) for array in training_arrays)
        has_role = any(
            roles.suits(other, role, self.dimension) for other in offered for role in ("kappa", "u")
        )
        return replace(self, split=name) if has_twin or has_role else None


def unused_arrays(source: Input, inputs: Sequence[Input], arrays: list[Candidate]) -> list[str]:
    """Return the names of the arrays in the data of `source` that none of `inputs` uses.

    Raises UsageError if such an array differs between samples, or if two splits would share an
    array.
    """
    by_split = {
        other.split: other.stacks(arrays) for other in inputs if source.shares_data_with(other)
    }
    split_of_part: dict[str, str] = {}
    for split, stacks in by_split.items():
        for stack in stacks.values():
            if (first := split_of_part.setdefault(stack.array.parts[0].name, split)) != split:
                raise UsageError(
                    f"{stack.array} would serve both the {first} and the {split} samples. Each "
                    f"split needs an array of its own, with '{split}' in its name for the latter."
                )
    used = [stack.array for stacks in by_split.values() for stack in stacks.values()]
    # The user has asked for these splits to come from other data.
    elsewhere = {other.split for other in inputs} - by_split.keys()
    elsewhere -= {roles.split_of(array) for array in used}
    leftovers = [
        array for array in source.leftovers(arrays, used) if roles.split_of(array) not in elsewhere
    ]
    require_none_differs(leftovers, [stacks["u"] for stacks in by_split.values()])
    used_names = {array.name for array in used}
    return [array.name for array in arrays if not (array.name in used_names or array.is_metadata)]


def _require_paired(stack: Stack, u: Stack) -> None:
    """Raise UsageError unless the samples of `stack` pair up with the solutions `u`."""
    if len(stack) != len(u):
        shorter = min((stack, u), key=len)
        raise UsageError(
            f"{stack.array.name!r} has {len(stack)} samples, but {u.array.name!r} has {len(u)}: "
            f"from sample {len(shorter)} on, {shorter.array.name!r} has none"
        )
    if len(stack.array.parts) == len(u.array.parts) > 1:
        for part, u_part in zip(stack.array.parts, u.array.parts, strict=True):
            if re.findall(r"\d+", part.name)[-1:] != re.findall(r"\d+", u_part.name)[-1:]:
                raise UsageError(f"{part.name!r} would be paired with {u_part.name!r}")
