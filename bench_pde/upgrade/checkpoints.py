"""Reads the checkpoints of trainings that an earlier release began, and that were interrupted."""

from collections.abc import Mapping
from typing import Any


def optimiser_state_before_0_10(groups: Mapping[str, Any]) -> dict[int, Any]:
    """Return the state of each parameter's optimiser, from the groups of tensors in a checkpoint.

    Releases before 0.10 stored the state for parameter number N as the group "adam.N".
    """
    return {
        int(name.removeprefix("adam.")): state
        for name, state in groups.items()
        if name.startswith("adam.")
    }
