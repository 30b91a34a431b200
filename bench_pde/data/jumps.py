"""Detecting that a field jumps as y changes, and so has no derivative with respect to y."""

from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from bench_pde.fem.grid import Field

if TYPE_CHECKING:
    from bench_pde.data.cases import Case

# A line in y is halved this often. Only a jump then keeps the share JUMP of a field's change.
HALVINGS, JUMP = 18, 1e-4


def _has_jump(fields_at: Callable[[Field], Field], ends: Field) -> bool:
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


def finite_fields(case: "Case", name: str, cells: int, y: Field) -> Field:
    """Return a field for each row of y, with a finite value in place of an absent obstacle."""
    fields = case.batch_of(name, y, cells)
    return case.finite_obstacle(fields) if name == "obstacle" else fields


@lru_cache(maxsize=16)
def jumps(case: "Case", name: str, cells: int) -> bool:
    """Return whether the field `name` jumps as y changes, so that it has no derivative."""
    if case.affine and name == "kappa":
        return False

    def fields_at(y: Field) -> Field:
        fields = finite_fields(case, name, cells, y)
        return np.log(fields) if name == "kappa" else fields

    return _has_jump(fields_at, np.array([case.sample("train", index) for index in range(2)]))
