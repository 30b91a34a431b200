"""Decides which of several arrays holds the predictions.

The first step finds all arrays that claim to be the predictions, by their name or their shape,
whether or not they fit the test samples. There must be exactly one such array, and it must fit. An
array is therefore never chosen only because the intended array does not fit.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from bench_pde.data.arrays.layouts import Layout, Stored, batches, possible_layouts, times
from bench_pde.errors import UsageError, choose
from bench_pde.fem.boundary import ZERO, Boundary
from bench_pde.fem.grid import SHAPE_WORDS, Field, Grid

_PREDICTION = re.compile(r"[uy]?(pred\w*|hat)|out(puts?)?|forecasts?|estimates?|approx\w*")
_OTHER = re.compile(
    r"[uy]?(true|ref|gt)|\w*truths?|targets?|tgt|labels?|references?|exact|actual|inputs?|kappas?"
    r"|coeff?\w*|perm\w*|err(ors?)?|diff\w*|residuals?|std|var(iance)?|masks?|baselines?"
)


@dataclass(frozen=True)
class Expected:
    """The number and the grid of the samples for which predictions are expected.

    `whose` names those samples in error messages.
    """

    count: int
    cells: int
    p: int
    boundary: Boundary = ZERO
    whose: str = "the test split"
    dimension: int = 2

    @property
    def grid(self) -> Grid:
        return Grid(self.cells, self.dimension)


class NoSingleArray(UsageError):
    """Raised if no single array can be chosen as the predictions.

    Its two arguments say what was found, and what a user of `score` can do about it.
    """

    def __str__(self) -> str:
        return ". ".join(self.args)


@dataclass(frozen=True)
class Candidate:
    """One array, or several numbered arrays (its parts) that are read one after another.

    In the name of a candidate with several parts, "#" stands for their number.
    """

    name: str
    parts: tuple[Stored, ...]

    def __str__(self) -> str:
        name, further_parts = self.name.rstrip("#/") or "the list", len(self.parts) - 1
        text = f"{name!r} of shape {self.parts[0].shape}"
        return f"{text} and {further_parts} more parts" if further_parts else text

    @property
    def size(self) -> int:
        return sum(math.prod(part.shape) for part in self.parts)

    @property
    def is_metadata(self) -> bool:
        return self.parts[0].is_metadata

    @property
    def role(self) -> str | None:
        """What the name says the array is: "prediction", "other", or None if it says nothing.

        In a nested name, the innermost part that says anything decides.
        """
        for key in reversed(self.name.split("/")):
            words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", key)]
            if any(map(_OTHER.fullmatch, words)) or words in (["x"], ["y"], ["a"]):
                return "other"
            if any(map(_PREDICTION.fullmatch, words)):
                return "prediction"
        return None

    def layouts(self, expected: Expected) -> list[Layout] | None:
        """Return the layout of each part, or None if the parts do not hold the expected samples."""
        if not all(part.is_real for part in self.parts):
            return None
        for layouts in possible_layouts(self.parts, expected.grid, expected.boundary):
            if sum(layout.count for layout in layouts) == expected.count:
                return layouts
        return None

    def misfit(self, expected: Expected) -> str:
        """Say in words why this array does not hold the expected samples."""
        if wrong_dtypes := [part.dtype for part in self.parts if not part.is_real]:
            return f"{self} holds {wrong_dtypes[0]}, not floating-point numbers"
        for other in SHAPE_WORDS.keys() - {expected.dimension}:
            if self.layouts(replace(expected, dimension=other)):
                return (
                    f"{self} has fields in {other} dimensions, but {expected.whose} has them in "
                    f"{expected.dimension}"
                )
        if layouts := next(possible_layouts(self.parts, expected.grid, expected.boundary), None):
            count = sum(layout.count for layout in layouts)
            return f"{self} has {count} samples, but {expected.whose} has {expected.count}"
        return f"{self} {'has the wrong grid' if self.size else 'is empty'}"

    def may_be_meant(self, expected: Expected) -> bool:
        """Return whether the user may have meant this array as the predictions, even if it does not
        fit.
        """
        shape, count = self.parts[0].shape, expected.count
        if self.layouts(expected) or (self.role == "prediction" and not 0 < self.size <= count):
            return True
        if self.parts[0].dtype == "bool" or self.size == count * expected.p:
            return False
        has_grid = any(a == b > expected.cells // 8 + 3 for a, b in itertools.pairwise(shape))
        has_samples = count in (*shape, len(self.parts)) and self.size >= 16 * count
        return (has_grid or has_samples) and self.size >= max(25 * count, 3 * expected.cells**2)

    def other_sample_axes(self, expected: Expected) -> list[int]:
        """Return the further axes along which the samples could lie, as far as the shapes show."""
        layouts = self.layouts(expected) or ()
        return sorted({axis for layout in layouts for axis in layout.other_axes})

    def read(self, expected: Expected, axis: int | None = None) -> Iterator[tuple[Stored, Field]]:
        """Yield the samples in batches, each together with the part that it comes from.

        `axis` may be one of `other_sample_axes`, and the samples are then read along it.
        """
        for part, usual in zip(self.parts, self.layouts(expected) or (), strict=True):
            layout = replace(usual, axis=axis) if axis in usual.other_axes else usual
            yield from (
                (part, batch) for batch in batches(part, layout, expected.grid, expected.boundary)
            )


def _numbers(part: Stored) -> list[int]:
    """Return the whole numbers that occur in an array's name."""
    return [int(digits[:18]) for digits in re.findall(r"\d+", part.name)]


def _require_no_gap(candidate: Candidate, expected: Expected) -> None:
    """Raise UsageError if the numbers in the names of a candidate's parts skip or repeat.

    The numbers must rise in equal steps, or by the number of samples in each part.
    """
    columns = [c for c in zip(*map(_numbers, candidate.parts), strict=True) if len(set(c)) > 1]
    if len(columns) == 1:
        steps = [after - before for before, after in itertools.pairwise(columns[0])]
        counts = [layout.count for layout in candidate.layouts(expected) or ()]
        if len(set(steps)) > 1 and steps not in (counts[:-1], counts[1:]):
            usual_step = sorted(steps)[len(steps) // 2]
            at = next(k for k, step in enumerate(steps) if step != usual_step)
            raise UsageError(
                f"the numbers of {candidate.name!r} skip or repeat between "
                f"{candidate.parts[at].name!r} and {candidate.parts[at + 1].name!r}"
            )


def numbered_groups(arrays: Sequence[Stored], keep_last: bool = False) -> list[Candidate]:
    """Group the arrays whose names differ only in their numbers into one candidate each.

    With `keep_last`, arrays stay apart if their names end in different numbers.
    """
    groups: dict[str, list[Stored]] = {}
    number_pattern = r"\d+(?!\d*$)" if keep_last else r"\d+"
    for array in arrays:
        groups.setdefault(re.sub(number_pattern, "#", array.name), []).append(array)
    return [Candidate(name, tuple(sorted(parts, key=_numbers))) for name, parts in groups.items()]


def candidates(arrays: Sequence[Stored], expected: Expected) -> list[Candidate]:
    """Return the candidates for the predictions among these arrays.

    Numbered arrays form one candidate, unless one of them holds all expected samples by itself.
    """
    offered = []
    for group in numbered_groups([a.upright(expected.dimension) for a in arrays if a.shape]):
        singles = [Candidate(part.name, (part,)) for part in group.parts]
        pairs = numbered_groups(group.parts, keep_last=True)
        if len(singles) == 1 or any(single.layouts(expected) for single in singles):
            offered += singles
        elif not group.layouts(expected) and any(member.layouts(expected) for member in pairs):
            # The group is a list of tuples, such as (prediction, target).
            offered += pairs
        else:
            offered.append(group)
    return offered


def named(offered: Sequence[Candidate], name: str, kind: str) -> Candidate:
    """Return the candidate called `name`, or raise a UsageError that calls it a `kind`.

    An array's own name works too, even if the array looks like one of several numbered parts.
    """
    by_name = {array.name.strip("/#_-"): array for array in offered}
    by_name |= {array.name: array for array in offered}
    parts = {part.name: Candidate(part.name, (part,)) for array in offered for part in array.parts}
    return by_name.get(name) or parts.get(name) or by_name[choose(kind, name, by_name)]


def _claimants(
    offered: Sequence[Candidate], name: str | None, expected: Expected
) -> list[Candidate]:
    """Return the candidates that claim to be the predictions.

    If `name` is given, that is the candidate of this name. Otherwise, it is the candidates that are
    named like predictions, or failing that, all candidates that the user may have meant.
    """
    if name is None:
        likely = [array for array in offered if array.may_be_meant(expected)]
        return [array for array in likely if array.role == "prediction"] or likely
    return [named(offered, name, "array")]


def pick(offered: Sequence[Candidate], name: str | None, expected: Expected) -> Candidate:
    """Return the one candidate that holds the predictions, or raise NoSingleArray.

    `name` is the array that the user has asked for, if any.
    """
    claimants = _claimants(offered, name, expected)
    fitting = [array for array in claimants if array.layouts(expected)]
    if name is None and len(claimants) == len(fitting) == 1 and fitting[0].role == "other":
        # The array's name says that it is something else, so any other array contests its claim.
        claimants = list(offered)
    if len(claimants) == len(fitting) == 1:
        _require_no_gap(fitting[0], expected)
        for part in fitting[0].parts:
            part.require_clear_directions(expected.dimension)
        return fitting[0]
    others = sorted(
        (array for array in claimants or offered if array not in fitting),
        key=lambda array: -array.size,
    )
    misfits = "; ".join(array.misfit(expected) for array in others[:3]) or "there are no arrays"
    listed = ", ".join(repr(array.name) for array in fitting[:10])
    if not fitting:
        sizes = f"{times(expected.grid.shape)} nodes"
        if all(expected.boundary.fixed):
            sizes += f", or of {times([expected.cells - 1] * expected.dimension)} interior nodes"
        raise NoSingleArray(misfits, f"Expected {expected.count} samples of {sizes}.")
    if len(fitting) > 1:
        problem = f"several arrays fit {expected.whose} ({listed})"
    else:
        problem = f"only {listed} fits, but it may not hold the predictions: {misfits}"
    raise NoSingleArray(problem, "Name the array with --array.")
