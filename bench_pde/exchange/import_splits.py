"""Which samples go into which split: by a fixed permutation, and never equal inputs into two."""

from collections.abc import Mapping

import numpy as np

from bench_pde.arguments import whole
from bench_pde.data.sampling import SPLITS, draw
from bench_pde.data.source import Indices
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.limits import MAX_SAMPLES

# By default, validation and test each get this share of a file, up to so many samples.
HELD_OUT_SHARE, HELD_OUT = 0.1, 1024


def held_out(given: Mapping[str, int], wanted: Mapping[str, object]) -> dict[str, int]:
    """The counts for "validation" and "test". `given` has the samples that each split came with."""
    own = given["train"]
    share = min(max(round(HELD_OUT_SHARE * own), 1), HELD_OUT)
    counts = {
        name: given.get(name, share)
        if count is None
        else whole(count, f"--{name}-samples", 1, given.get(name, own))
        for name, count in wanted.items()
    }
    taken = {name: count for name, count in counts.items() if name not in given}
    if (left := own - sum(taken.values())) < 1:
        beside = " and ".join(f"{count} for {name}" for name, count in taken.items())
        raise UsageError(
            f"there are {own} samples, which leaves none to train on after setting aside {beside}"
        )
    if max(left, *counts.values()) > MAX_SAMPLES:
        raise UsageError(f"a split may have at most {MAX_SAMPLES:,} samples")
    return counts


def drawn(inputs: Field, given: Mapping[str, int], counts: Mapping[str, int]) -> dict[str, Indices]:
    """The rows of each split. `inputs` has the checksums of every sample's, in the order given.

    Equal inputs are neighbours in the permutation. What a held-out split has, no other gets.
    """
    _, first, kind = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    kind, ends = kind.ravel(), np.cumsum([*given.values()])
    rows = dict(zip(given, np.split(np.arange(len(inputs)), ends[:-1]), strict=True))
    places = draw("imported", "", 0, "uniform", len(inputs))[first[kind]]
    shuffled = np.argsort(places[: given["train"]], kind="stable")
    found, is_taken = {}, np.zeros(len(first), bool)
    for name in reversed(SPLITS):
        is_given = name in given and (name != "train" or len(given) == len(SPLITS))
        offered = rows[name] if is_given else shuffled
        found[name] = offered[~is_taken[kind[offered]]][: counts.get(name)]
        is_taken[kind[found[name]]] = True
        if not len(found[name]):
            raise UsageError(f"no {name} sample is left: all repeat the inputs of held-out samples")
    return {name: found[name] for name in SPLITS}
