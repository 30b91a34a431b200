"""Assigns imported samples to the splits.

A fixed permutation decides, and samples with equal inputs never go into two different splits.
"""

from collections.abc import Mapping

import numpy as np

from bench_pde.arguments import whole
from bench_pde.data.sampling import SPLITS, draw
from bench_pde.data.source import Indices
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.limits import MAX_SAMPLES

# By default, validation and test each get the share HELD_OUT_SHARE of a file's samples, but at most
# HELD_OUT samples.
HELD_OUT_SHARE, HELD_OUT = 0.1, 1024


def held_out(supplied: Mapping[str, int], wanted: Mapping[str, object]) -> dict[str, int]:
    """Return the numbers of validation and test samples.

    `supplied` holds the number of samples that the user supplied for each split. `wanted` holds
    the count that the user asked for in each held-out split, or None for the default.
    """
    available = supplied["train"]
    share = min(max(round(HELD_OUT_SHARE * available), 1), HELD_OUT)
    counts = {}
    for name, count in wanted.items():
        if count is None:
            counts[name] = supplied.get(name, share)
        else:
            counts[name] = whole(count, f"--{name}-samples", 1, supplied.get(name, available))
    taken = {name: count for name, count in counts.items() if name not in supplied}
    if (remaining := available - sum(taken.values())) < 1:
        beside = " and ".join(f"{count} for {name}" for name, count in taken.items())
        raise UsageError(
            f"there are {available} samples, which leaves none to train on after setting aside "
            f"{beside}"
        )
    if max(remaining, *counts.values()) > MAX_SAMPLES:
        raise UsageError(f"a split may have at most {MAX_SAMPLES:,} samples")
    return counts


def drawn(
    inputs: Field, supplied: Mapping[str, int], counts: Mapping[str, int]
) -> dict[str, Indices]:
    """Return the indices of the samples in each split.

    `inputs` holds the checksums of each sample's inputs, in the order in which the samples were
    supplied. `supplied` holds the number of samples supplied for each split, and `counts` the
    number wanted in each held-out split.

    Samples with equal inputs are neighbours in the permutation. Inputs that a held-out split has
    taken go into no other split.
    """
    _, first, input_id = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    input_id, ends = input_id.ravel(), np.cumsum([*supplied.values()])
    rows = dict(zip(supplied, np.split(np.arange(len(inputs)), ends[:-1]), strict=True))
    places = draw("imported", "", 0, "uniform", len(inputs))[first[input_id]]
    shuffled = np.argsort(places[: supplied["train"]], kind="stable")
    chosen, is_taken = {}, np.zeros(len(first), bool)
    for name in reversed(SPLITS):
        is_supplied = name in supplied and (name != "train" or len(supplied) == len(SPLITS))
        offered = rows[name] if is_supplied else shuffled
        chosen[name] = offered[~is_taken[input_id[offered]]][: counts.get(name)]
        is_taken[input_id[chosen[name]]] = True
        if not len(chosen[name]):
            raise UsageError(f"no {name} sample is left: all repeat the inputs of held-out samples")
    return {name: chosen[name] for name in SPLITS}
