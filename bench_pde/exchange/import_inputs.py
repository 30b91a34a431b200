"""What is to be imported: opening files or arrays, and checking that they form samples."""

import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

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
    """For kappa, u, y and each further field: the name of its array, if the user gave that."""
    ignored: Sequence[str] = ()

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
        spare = self.spare(arrays, chosen)
        chosen |= {k: one for one in spare if (k := roles.further_role(one)) and k not in chosen}
        hint, found = chosen["y"].parts[0].shape if "y" in chosen else (), {}
        for role in dict.fromkeys(["kappa", "u", *sorted(chosen.keys() - {"y"})]):
            # Axes of the same name are the same axes, in whatever order an array has them.
            parts = (
                part.in_order(chosen["kappa"].parts[0].dimensions) for part in chosen[role].parts
            )
            found[role] = Stack.of_fields(replace(chosen[role], parts=tuple(parts)), hint)
        u, fields = found["u"], [*found.values()]
        if "y" in chosen:
            found["y"] = Stack.of_vectors(chosen["y"], len(u))
        for other in (one for one in fields if one.shape != u.shape):
            grids = [
                f"{one.array.name!r} has {one.shape[0]} x {one.shape[1]}" for one in (other, u)
            ]
            raise UsageError(f"from sample 0 on, {' nodes, but '.join(grids)}; they need one grid")
        for other in found.values():
            _require_paired(other, u)
        return found

    def spare(self, arrays: list[Candidate], used: Mapping[str, Candidate]) -> list[Candidate]:
        """The other arrays that may have a field for each sample."""
        u, known = used["u"], {one.name for one in used.values()}
        return [
            one
            for one in arrays
            if one.name not in known
            and (one.size, roles.split_of(one)) == (u.size, roles.split_of(u))
            and not {roles.field_name(one.name), one.name} & {*self.ignored, *roles.DERIVED}
        ]

    def require_no_field_left(self, arrays: list[Candidate], used: Mapping[str, Stack]) -> None:
        """A model that misses an input would be scored on a problem that it cannot know."""
        for one in self.spare(arrays, {role: stack.array for role, stack in used.items()}):
            if _varies(one, len(used["u"])):
                name = shlex.quote(one.name.strip("/#_-"))
                raise UsageError(
                    f"{one} differs between samples, so u may depend on it. Pass --field {name} if "
                    f"it is an input, and else --ignore {name}."
                )

    def own_split(self, name: str) -> "Input | None":
        """If its arrays' names tell its training samples and those of this split apart."""
        with self.arrays() as arrays:
            splits = {roles.split_of(one.array) for one in self.stacks(arrays).values()}
            fields = (one for one in arrays if roles.could_be_fields(one))
            has_both = splits == {"train"} and name in map(roles.split_of, fields)
        return replace(self, split=name) if has_both else None


def _varies(array: Candidate, count: int) -> bool:
    with suppress(UsageError), TemporaryDirectory() as scratch:  # It holds no fields.
        first = None
        for batch in Stack.of_fields(array, (count,)).batches(Path(scratch)):
            first = batch[0] if first is None else first
            if not np.array_equal(batch, np.broadcast_to(first, batch.shape), equal_nan=True):
                return True
    return False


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
