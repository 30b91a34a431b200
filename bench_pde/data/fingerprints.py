"""A few numbers that show a change of a problem's fields, and the generation of data they mark."""

from collections.abc import Sequence

import numpy as np
import pydantic

from bench_pde.data.cases import Case
from bench_pde.data.sampling import draw
from bench_pde.fem.grid import Field
from bench_pde.system.parsing import Strict

NUMBERS = 3
# A relative change of kappa moves the numbers by about as much. float32's rounding stays below.
TOLERANCE = 1e-5


def _scaled(field: Field) -> Field:
    """Return a field with values of order 1, which still show a change of its size."""
    is_finite = np.isfinite(field)
    size = np.abs(field).max(where=is_finite, initial=0) or 1.0
    # Minus infinity, which an obstacle may have, counts as a value below all others.
    return np.asarray(np.where(is_finite, field / size, -2) + np.log(size))


def fingerprint(case: Case, cells: int, split: str = "train", index: int = 0) -> tuple[float, ...]:
    """Projections of one sample's fields on fixed, irregular ones of norm 1. kappa's are first."""
    inputs = case.inputs([case.sample(split, index)], cells)
    fields = np.concatenate([np.log(inputs.kappa), *map(_scaled, inputs.further.values())])
    lines = draw("fingerprint", "", 0, "uniform", 2 * NUMBERS * (cells + 1)).reshape(2, NUMBERS, -1)
    rows, columns = lines / np.linalg.norm(lines, axis=2, keepdims=True)
    return tuple((rows @ fields * columns).sum(2).ravel().round(8).tolist())


def agree(one: Sequence[float], other: Sequence[float]) -> bool:
    """Return whether two fingerprints are those of the same fields. An empty one is unknown."""
    if not (one and other):
        return True
    return len(one) == len(other) and bool(np.abs(np.subtract(one, other)).max() <= TOLERANCE)


class Generation(Strict):
    """The data of one kappa. A problem gets another when its kappa changes, but not its hash."""

    name: str | None = pydantic.Field(default=None, pattern=r"^[0-9a-f]{16}$")
    """It enters the data's hash. The first generation has none."""
    kappa: tuple[pydantic.FiniteFloat, ...] = ()
    """The fingerprint of the first training sample."""
    turn: pydantic.NonNegativeInt = 0
    """How often its results directory has changed generations. The board follows the last turn."""

    @property
    def recency(self) -> tuple[int, str]:
        return self.turn, self.name or ""
