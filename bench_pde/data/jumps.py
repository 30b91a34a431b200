"""Detecting that a field jumps as y changes, and so has no derivative with respect to y."""

from collections.abc import Callable

import numpy as np

from bench_pde.fem.grid import Field

# A line in y is halved this often. Only a jump then keeps the share JUMP of a field's change.
HALVINGS, JUMP = 18, 1e-4


def has_jump(fields_at: Callable[[Field], Field], ends: Field) -> bool:
    """Return whether a function from y to a field jumps on the line between the two rows of `ends`.

    The function maps a batch of y to a batch of fields. The search keeps halving the line, and
    follows the part on which the field is furthest from linear.
    """
    whole_change = np.abs(np.diff(fields_at(ends), axis=0)).max()
    for _ in range(HALVINGS):
        points = np.linspace(ends[0], ends[1], 5)
        bends = np.abs(np.diff(fields_at(points), 2, axis=0)).reshape(3, -1).max(1)
        first = int(bends.argmax())
        ends = points[[first, first + 2]]
    return bool(bends.max() > JUMP * whole_change)
