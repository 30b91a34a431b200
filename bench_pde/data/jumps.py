"""Whether a field of a case jumps as y changes, and so has no derivative."""

import functools

import numpy as np

from bench_pde.data.cases import Case
from bench_pde.fem.grid import Field

# After so many halvings of a line in y, only a jump keeps this share of a field's change.
HALVINGS, JUMP = 18, 1e-4


@functools.lru_cache(maxsize=16)
def jumps(case: Case, name: str, cells: int) -> bool:
    """Follows the line between two samples into the half that is further from straight."""
    if case.affine and name == "kappa":
        return False

    def differences(y: Field, order: int) -> Field:
        values = case.batch_of(name, y, cells)
        values = case.finite_obstacle(values) if name == "obstacle" else values
        return np.abs(np.diff(np.log(values) if name == "kappa" else values, order, axis=0))

    ends = np.array([case.sample("train", index) for index in range(2)])
    change = differences(ends, 1).max()
    for _ in range(HALVINGS):
        points = np.linspace(ends[0], ends[1], 5)
        bends = differences(points, 2).max((1, 2))
        ends = points[int(bends.argmax()) :][[0, 2]]
    return bool(bends.max() > JUMP * change)
