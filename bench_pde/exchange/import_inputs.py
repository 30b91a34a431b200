"""What is to be imported: opening files or arrays, and checking that they form samples."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bench_pde.data.arrays import roles
from bench_pde.data.arrays.choice import Candidate
from bench_pde.data.arrays.containers import arrays_of, naming_the_file
from bench_pde.data.arrays.stacks import Stack
from bench_pde.errors import UsageError


@dataclass(frozen=True)
class Input:
    """A file, or arrays in memory, with the samples of one split or of all."""

    data: Any
    split: str
    names: Mapping[str, str | None]

    @property
    def title(self) -> str:
        is_file = isinstance(self.data, str | os.PathLike)
        return (
            Path(self.data).name
            if is_file
            else f"the {'test ' if self.split == 'test' else ''}arrays"
        )

    @contextmanager
    def arrays(self) -> Iterator[list[Candidate]]:
        with ExitStack() as stack, naming_the_file(self.data):
            yield roles.offered(arrays_of(self.data, stack, "array"))

    def stacks(self, arrays: list[Candidate]) -> dict[str, Stack]:
        names = dict(self.names)
        if self.split == "test":
            # Its arrays may be called as the others are, with "test" for "train".
            known = {one.name.strip("/#_-").casefold() for one in arrays}
            for role, name in self.names.items():
                turned = re.sub("(?i)train", "test", name or "")
                names[role] = turned if turned.casefold() in known else name
        chosen = roles.with_roles(arrays, names, self.split)
        # Axes of the same name are the same axes, in whatever order u has them.
        like_kappa = [
            part.in_order(chosen["kappa"].parts[0].dimensions) for part in chosen["u"].parts
        ]
        chosen["u"] = replace(chosen["u"], parts=tuple(like_kappa))
        found = {role: Stack.of_fields(chosen[role]) for role in ("kappa", "u")}
        kappa, u = found.values()
        if "y" in chosen:
            found["y"] = Stack.of_vectors(chosen["y"], len(u))
        if kappa.shape != u.shape:
            grids = [
                f"{one.array.name!r} has {one.shape[0]} x {one.shape[1]}" for one in (kappa, u)
            ]
            raise UsageError(f"from sample 0 on, {' nodes, but '.join(grids)}; they need one grid")
        for other in found.values():
            _require_paired(other, u)
        return found

    def own_test_split(self) -> "Input | None":
        """If its arrays' names tell training and test samples apart."""
        with self.arrays() as arrays:
            splits = {roles.split_of(one.array) for one in self.stacks(arrays).values()}
            has_both = splits == {"train"} and "test" in map(roles.split_of, arrays)
        return Input(self.data, "test", self.names) if has_both else None


def _require_paired(one: Stack, u: Stack) -> None:
    if len(one) != len(u):
        shorter = min((one, u), key=len)
        raise UsageError(
            f"{one.array.name!r} has {len(one)} samples, but {u.array.name!r} has {len(u)}: from "
            f"sample {len(shorter)} on, {shorter.array.name!r} has none"
        )
    if len(one.array.parts) == len(u.array.parts) > 1:
        for ours, theirs in zip(one.array.parts, u.array.parts, strict=True):
            if re.findall(r"\d+", ours.name)[-1:] != re.findall(r"\d+", theirs.name)[-1:]:
                raise UsageError(f"{ours.name!r} would be paired with {theirs.name!r}")
