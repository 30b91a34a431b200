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
        kind = "" if self.split == "train" else f"{self.split} "
        return Path(self.data).name if is_file else f"the {kind}arrays"

    @contextmanager
    def arrays(self) -> Iterator[list[Candidate]]:
        with ExitStack() as stack, naming_the_file(self.data):
            yield roles.offered(arrays_of(self.data, stack, "array"))

    def stacks(self, arrays: list[Candidate]) -> dict[str, Stack]:
        names = dict(self.names)
        # Its arrays may be called as the others are, with its split's word for "train".
        known = {one.name.strip("/#_-").casefold() for one in arrays}
        known |= {part.name.casefold() for one in arrays for part in one.parts}
        for role, name in self.names.items() if self.split != "train" else ():
            words = roles.SPLIT_WORDS[self.split].split("|")
            turned = (re.sub("(?i)train(ing)?", word, name or "") for word in words)
            names[role] = next((one for one in turned if one.casefold() in known), name)
        chosen = roles.with_roles(arrays, names, self.split)
        # Axes of the same name are the same axes, in whatever order u has them.
        like_kappa = [
            part.in_order(chosen["kappa"].parts[0].dimensions) for part in chosen["u"].parts
        ]
        chosen["u"] = replace(chosen["u"], parts=tuple(like_kappa))
        hint = chosen["y"].parts[0].shape if "y" in chosen else ()
        found = {role: Stack.of_fields(chosen[role], hint) for role in ("kappa", "u")}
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

    def own_split(self, name: str) -> "Input | None":
        """If its arrays' names tell its training samples and those of this split apart."""
        with self.arrays() as arrays:
            splits = {roles.split_of(one.array) for one in self.stacks(arrays).values()}
            fields = (one for one in arrays if roles.could_be_fields(one))
            has_both = splits == {"train"} and name in map(roles.split_of, fields)
        return Input(self.data, name, self.names) if has_both else None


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
