"""Describes to the user the data that an import has found."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bench_pde.data.arrays.layouts import times
from bench_pde.data.imported import Manifest
from bench_pde.exchange.import_copy import Seen

SPLIT_NAMES = {"train": "Training", "validation": "Validation", "test": "Test"}


@dataclass(frozen=True)
class Contents:
    """A description of the samples in one imported file, or in one set of arrays."""

    title: str
    count: int
    arrays: Mapping[str, str]
    """A description of the array that has each role."""
    unused: Sequence[str]
    shapes: Mapping[str, tuple[int, ...]]
    narrow: frozenset[str]
    """The roles whose values float32 holds exactly."""
    has_samples_last: bool


def findings(
    inputs: Sequence[Contents], manifest: Manifest, seen: Seen, every: int
) -> Iterator[str]:
    """Yield the lines that an import prints about its arrays, its grid and its splits."""
    for contents in inputs:
        axis = ", along the last axis" if contents.has_samples_last else ""
        yield f"{contents.title}: {contents.count:,} samples{axis}"
        yield from (f"  {role:<5} is {array}" for role, array in contents.arrays.items())
        if contents.unused:
            more = ", ..." if len(contents.unused) > 10 else ""
            yield f"  not used: {', '.join(contents.unused[:10])}{more}"
    given = inputs[0].shapes["u"]
    thinned = f", one in {every} of {times(given)}" if every > 1 else ""
    cropped = (given[0] - 1) % every
    last = "node" if cropped == 1 else f"{cropped} nodes"
    cut_off = f", without the last {last} along each axis" if cropped else ""
    yield f"Grid: {times(manifest.grid.shape)} nodes{thinned}{cut_off}"
    for role, (low, high) in seen.ranges.items():
        yield f"{role} ranges from {low:.4g} to {high:.4g}"
    yield (
        f"y has {manifest.p} parameters"
        if manifest.p
        else f"There is no y, so models get {'the fields' if manifest.fields else 'kappa'} alone"
    )
    rim = seen.largest_on_boundary
    yield f"The boundary of u is {f'not zero: it reaches {rim:.4g} in size' if rim else 'zero'}"
    sizes = {name: stop - start for name, (start, stop) in manifest.splits.items()}
    for name, size in sizes.items():
        yield f"{SPLIT_NAMES[name]}: {size:,} samples"
    if left_out := sum(contents.count for contents in inputs) - sum(sizes.values()):
        yield (
            f"Left out: {left_out:,} samples that repeat the inputs of a validation or test "
            "sample, or that no split needs"
        )
