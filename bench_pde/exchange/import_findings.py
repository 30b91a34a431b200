"""What an import says of the data that it found."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bench_pde.data.imported import VARIABLES, Manifest
from bench_pde.exchange.import_copy import Seen

SPLIT_NAMES = {"train": "training", "validation": "validation", "test": "test"}


@dataclass(frozen=True)
class Contents:
    """Of one input."""

    title: str
    count: int
    arrays: Mapping[str, str]
    """For each role, its array in words."""
    unused: Sequence[str]
    shapes: Mapping[str, tuple[int, ...]]
    narrow: frozenset[str]
    """The roles whose values float32 holds."""
    has_samples_last: bool


def _origin(inputs: Sequence[Contents], row: int) -> tuple[str, int]:
    first, *others = inputs
    return (first.title, row) if row < first.count else (others[0].title, row - first.count)


def findings(
    inputs: Sequence[Contents], manifest: Manifest, seen: Seen, every: int
) -> Iterator[str]:
    for one in inputs:
        axis = ", along the last axis" if one.has_samples_last else ""
        yield f"{one.title}: {one.count:,} samples{axis}"
        yield from (f"  {role:<6}is {array}" for role, array in one.arrays.items())
        if one.unused:
            more = ", ..." if len(one.unused) > 10 else ""
            yield f"  not used: {', '.join(one.unused[:10])}{more}"
    side, nodes = inputs[0].shapes["u"][0], manifest.nodes
    thinned = f", one in {every} of {side} x {side}" if every > 1 else ""
    cut_off = ", without its far sides" if (side - 1) % every else ""
    yield f"Grid: {nodes} x {nodes} nodes{thinned}{cut_off}"
    for role, (low, high) in seen.ranges.items():
        yield f"{role} ranges from {low:.4g} to {high:.4g}"
    yield (
        f"y has {manifest.p} parameters"
        if manifest.p
        else "There is no y, so models get kappa alone"
    )
    rim = seen.largest_on_boundary
    yield f"The boundary of u is {f'not zero: it reaches {rim:.4g} in size' if rim else 'zero'}"
    for name, (start, stop) in manifest.splits.items():
        title, first = _origin(inputs, start)
        numbers = f"numbers {first} to {first + stop - start - 1} of {title}"
        yield f"{SPLIT_NAMES[name].capitalize()}: {stop - start:,} samples, {numbers}"


def duplicates(inputs: Sequence[Contents], manifest: Manifest, seen: Seen) -> list[str]:
    """Samples with the inputs of an earlier one, by split. Leaks into the test come first."""
    given = seen.checksums[:, [VARIABLES.index("kappa"), VARIABLES.index("y")]].tolist()
    first: dict[tuple[int, ...], tuple[str, int]] = {}
    pairs: dict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
    for name, (start, stop) in manifest.splits.items():
        for row in range(start, stop):
            split, original = first.setdefault(tuple(given[row]), (name, row))
            if original != row:
                pairs[split, name].append((original, row))
    found = []
    for earlier, later in sorted(pairs, key=lambda pair: (pair[0] == pair[1], pair[1] != "test")):
        rows = pairs[earlier, later]
        old, new = ("sample {1} of {0}".format(*_origin(inputs, row)) for row in rows[0])
        effect = " Scores on them will look too good." if earlier != later else ""
        found.append(
            f"duplicates: {len(rows):,} of the {SPLIT_NAMES[later]} samples repeat the kappa of a "
            f"{SPLIT_NAMES[earlier]} sample, as {new} repeats {old}.{effect}"
        )
    return found
