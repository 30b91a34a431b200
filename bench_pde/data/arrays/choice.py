"""Which of several arrays holds the predictions.

The rule: first find the arrays that claim to, whether they fit or not. Exactly one may, and it must
fit. So an array is never chosen because the intended one does not fit.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bench_pde.data.arrays.layouts import Layout, Stored, batches, possible_layouts
from bench_pde.errors import UsageError, choose
from bench_pde.fem.boundary import ZERO, Boundary
from bench_pde.fem.grid import Field

_PREDICTION = re.compile(r"[uy]?(pred\w*|hat)|out(puts?)?|forecasts?|estimates?|approx\w*")
_OTHER = re.compile(
    r"[uy]?(true|ref|gt)|\w*truths?|targets?|tgt|labels?|references?|exact|actual|inputs?|kappas?"
    r"|coeff?\w*|perm\w*|err(ors?)?|diff\w*|residuals?|std|var(iance)?|masks?|baselines?"
)


@dataclass(frozen=True)
class Expected:
    """The samples that predictions are wanted for."""

    count: int
    cells: int
    p: int
    boundary: Boundary = ZERO
    whose: str = "the test split"


class NoSingleArray(UsageError):
    """Its arguments are what was found, and what a user of `score` can do about it."""

    def __str__(self) -> str:
        return ". ".join(self.args)


@dataclass(frozen=True)
class Candidate:
    """One array, or numbered ones that are read one after another. "#" stands for the number."""

    name: str
    parts: tuple[Stored, ...]

    def __str__(self) -> str:
        first, more = self.parts[0], len(self.parts) - 1
        return f"{self.name.rstrip('#/') or 'the list'!r} of shape {first.shape}" + (
            f" and {more} more parts" if more else ""
        )

    @property
    def size(self) -> int:
        return sum(math.prod(part.shape) for part in self.parts)

    @property
    def is_metadata(self) -> bool:
        return self.parts[0].is_metadata

    @property
    def role(self) -> str | None:
        """ "prediction" or "other", if its name tells. The innermost name that tells decides."""
        for key in reversed(self.name.split("/")):
            words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", key)]
            if any(map(_OTHER.fullmatch, words)) or words in (["x"], ["y"], ["a"]):
                return "other"
            if any(map(_PREDICTION.fullmatch, words)):
                return "prediction"
        return None

    def layouts(self, expected: Expected) -> list[Layout] | None:
        if not all(part.is_real for part in self.parts):
            return None
        ways = possible_layouts(self.parts, expected.cells, expected.boundary)
        return next((way for way in ways if sum(one.count for one in way) == expected.count), None)

    def misfit(self, expected: Expected) -> str:
        if wrong := [part.dtype for part in self.parts if not part.is_real]:
            return f"{self} holds {wrong[0]}, not floating-point numbers"
        if way := next(possible_layouts(self.parts, expected.cells, expected.boundary), None):
            found = sum(layout.count for layout in way)
            return f"{self} has {found} samples, but {expected.whose} has {expected.count}"
        return f"{self} {'has the wrong grid' if self.size else 'is empty'}"

    def may_be_meant(self, expected: Expected) -> bool:
        """Whether its author may take it for the predictions, even if it does not fit."""
        shape, count = self.parts[0].shape, expected.count
        if self.layouts(expected) or (self.role == "prediction" and not 0 < self.size <= count):
            return True
        if self.parts[0].dtype == "bool" or self.size == count * expected.p:
            return False
        has_grid = any(a == b > expected.cells // 8 + 3 for a, b in itertools.pairwise(shape))
        has_samples = count in (*shape, len(self.parts)) and self.size >= 16 * count
        return (has_grid or has_samples) and self.size >= max(25 * count, 3 * expected.cells**2)

    def read(self, expected: Expected) -> Iterator[tuple[Stored, Field]]:
        for part, layout in zip(self.parts, self.layouts(expected) or (), strict=True):
            yield from (
                (part, batch) for batch in batches(part, layout, expected.cells, expected.boundary)
            )


def _numbers(part: Stored) -> list[int]:
    return [int(digits[:18]) for digits in re.findall(r"\d+", part.name)]


def _require_no_gap(candidate: Candidate, expected: Expected) -> None:
    """Parts count up evenly, or by the samples that they hold."""
    columns = [c for c in zip(*map(_numbers, candidate.parts), strict=True) if len(set(c)) > 1]
    if len(columns) == 1:
        steps = [after - before for before, after in itertools.pairwise(columns[0])]
        counts = [layout.count for layout in candidate.layouts(expected) or ()]
        if len(set(steps)) > 1 and steps not in (counts[:-1], counts[1:]):
            at = next(k for k, step in enumerate(steps) if step != sorted(steps)[len(steps) // 2])
            raise UsageError(
                f"the numbers of {candidate.name!r} skip or repeat between "
                f"{candidate.parts[at].name!r} and {candidate.parts[at + 1].name!r}"
            )


def numbered_groups(arrays: Sequence[Stored], keep_last: bool = False) -> list[Candidate]:
    """Arrays whose names differ only in numbers, or with `keep_last` in all but a last one."""
    groups: dict[str, list[Stored]] = {}
    for array in arrays:
        groups.setdefault(
            re.sub(r"\d+(?!\d*$)" if keep_last else r"\d+", "#", array.name), []
        ).append(array)
    return [Candidate(name, tuple(sorted(parts, key=_numbers))) for name, parts in groups.items()]


def candidates(arrays: Sequence[Stored], expected: Expected) -> list[Candidate]:
    """Numbered arrays form one candidate, unless one of them is complete by itself."""
    found = []
    for group in numbered_groups([array for array in arrays if array.shape]):
        singles = [Candidate(part.name, (part,)) for part in group.parts]
        pairs = numbered_groups(group.parts, keep_last=True)
        if len(singles) == 1 or any(single.layouts(expected) for single in singles):
            found += singles
        elif not group.layouts(expected) and any(one.layouts(expected) for one in pairs):
            found += pairs  # A list of (prediction, target), for instance.
        else:
            found.append(group)
    return found


def named(offered: Sequence[Candidate], name: str, kind: str) -> Candidate:
    """An array's own name works too, even if it looks like one of several numbered parts."""
    by_name = {one.name.strip("/#_-"): one for one in offered} | {one.name: one for one in offered}
    parts = {part.name: Candidate(part.name, (part,)) for one in offered for part in one.parts}
    return by_name.get(name) or parts.get(name) or by_name[choose(kind, name, by_name)]


def _claimants(
    offered: Sequence[Candidate], name: str | None, expected: Expected
) -> list[Candidate]:
    """The one called `name`, else those named as predictions, else all that may be meant."""
    if name is None:
        likely = [one for one in offered if one.may_be_meant(expected)]
        return [one for one in likely if one.role == "prediction"] or likely
    return [named(offered, name, "array")]


def pick(offered: Sequence[Candidate], name: str | None, expected: Expected) -> Candidate:
    claimants = _claimants(offered, name, expected)
    fitting = [one for one in claimants if one.layouts(expected)]
    if name is None and len(claimants) == len(fitting) == 1 and fitting[0].role == "other":
        claimants = list(offered)  # Its name denies the claim, so any other array contests it.
    if len(claimants) == len(fitting) == 1:
        _require_no_gap(fitting[0], expected)
        return fitting[0]
    others = sorted(
        (one for one in claimants or offered if one not in fitting), key=lambda one: -one.size
    )
    misfits = "; ".join(one.misfit(expected) for one in others[:3]) or "there are no arrays"
    listed = ", ".join(repr(one.name) for one in fitting[:10])
    full, inner = expected.cells + 1, expected.cells - 1
    if not fitting:
        is_known = all(expected.boundary.fixed)
        sizes = f"{full} x {full} nodes" + (
            f", or of {inner} x {inner} interior nodes" if is_known else ""
        )
        raise NoSingleArray(misfits, f"Expected {expected.count} samples of {sizes}.")
    found = f"only {listed} fits, but it may not hold the predictions: {misfits}"
    found = f"several arrays fit {expected.whose} ({listed})" if fitting[1:] else found
    raise NoSingleArray(found, "Name the array with --array.")
