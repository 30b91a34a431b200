"""A few numbers that show whether a problem has changed, and the generation of data they mark."""

from collections.abc import Sequence

import numpy as np
import pydantic

from bench_pde.data.cases import Case
from bench_pde.data.sampling import draw
from bench_pde.fem.grid import Field
from bench_pde.system.parsing import Strict

NUMBERS = 3
# A relative change of a field moves the numbers by about as much. Rounding to float32 stays below.
TOLERANCE = 1e-5


def _scaled(field: Field) -> Field:
    """Return a field with values of order 1, which still show a change of its size."""
    is_finite = np.isfinite(field)
    size = np.abs(field).max(where=is_finite, initial=0) or 1.0
    # Minus infinity, which an obstacle may have, counts as a value below all others.
    return np.asarray(np.where(is_finite, field / size, -2) + np.log(size))


def _projections(fields: Field) -> tuple[float, ...]:
    """Return NUMBERS projections of each field of a batch on fixed, irregular fields."""
    count, nodes, dimension = len(fields), fields.shape[-1], fields.ndim - 1
    lines = draw("fingerprint", "", 0, "uniform", dimension * NUMBERS * nodes)
    lines = lines.reshape(dimension, NUMBERS, -1)
    first, *others = lines / np.linalg.norm(lines, axis=2, keepdims=True)
    sums = first @ fields.reshape(count, nodes, -1)
    for line in others:
        sums = (sums.reshape(count, NUMBERS, nodes, -1) * line[:, :, None]).sum(2)
    return tuple(sums.ravel().round(8).tolist())


def field_fingerprint(
    case: Case, cells: int, split: str = "train", index: int = 0
) -> tuple[float, ...]:
    """Return a few numbers for each input field of one sample, starting with those of kappa."""
    inputs = case.inputs([case.sample(split, index)], cells)
    return _projections(
        np.concatenate([np.log(inputs.kappa), *map(_scaled, inputs.further.values())])
    )


def fingerprint(case: Case, cells: int, split: str = "train", index: int = 0) -> tuple[float, ...]:
    """Return `field_fingerprint`, followed by a few numbers for the problem's own solver, if any.

    The solver's numbers come from the first training sample on a small grid, so they cost little.
    """
    numbers = field_fingerprint(case, cells, split, index)
    if not (solver := case.own_solver):
        return numbers
    u = solver.trial_solution(0, solver.small_cells)
    # Dividing by the range keeps a change visible, even if u has a large offset.
    spread = np.ptp(u) or 1.0
    return numbers + _projections(u[None] / spread + np.log(spread))


def fingerprint_length(case: Case) -> int:
    """Return how many numbers `fingerprint` gives for a case, without solving anything."""
    parts = ["kappa", *case.further, *(["u"] if case.has_own_solver else [])]
    return NUMBERS * len(parts)


def agree(first: Sequence[float], second: Sequence[float]) -> bool:
    """Return whether two fingerprints are those of the same fields. An empty one is unknown."""
    if not (first and second):
        return True
    return len(first) == len(second) and bool(np.abs(np.subtract(first, second)).max() <= TOLERANCE)


class Generation(Strict):
    """One version of a problem's data. A new one begins if the data changes, but not the hash."""

    name: str | None = pydantic.Field(default=None, pattern=r"^[0-9a-f]{16}$")
    """The name, which enters the data's hash. The first generation has none."""
    kappa: tuple[pydantic.FiniteFloat, ...] = ()
    """The fingerprint of the first training sample."""
    turn: pydantic.NonNegativeInt = 0
    """How often the results directory has changed its data. The leaderboard shows the last turn."""

    @property
    def recency(self) -> tuple[int, str]:
        return self.turn, self.name or ""
