"""A few numbers that tell one kappa from another, and the generation of data that they mark."""

from collections.abc import Sequence

import numpy as np
import pydantic

from bench_pde.data.cases import Case
from bench_pde.data.sampling import draw
from bench_pde.system.parsing import Strict

NUMBERS = 3
# A relative change of kappa moves the numbers by about as much. float32's rounding stays below.
TOLERANCE = 1e-5


def fingerprint(case: Case, cells: int, split: str = "train", index: int = 0) -> tuple[float, ...]:
    """Projections of one sample's log kappa on fixed, irregular fields of norm 1."""
    kappa = case.coefficient(case.sample(split, index), cells)
    lines = draw("fingerprint", "", 0, "uniform", 2 * NUMBERS * len(kappa)).reshape(2, NUMBERS, -1)
    rows, columns = lines / np.linalg.norm(lines, axis=2, keepdims=True)
    return tuple((rows @ np.log(kappa) * columns).sum(1).round(8).tolist())


def agree(one: Sequence[float], other: Sequence[float]) -> bool:
    """An empty fingerprint is unknown, and agrees with any."""
    return all(abs(a - b) <= TOLERANCE for a, b in zip(one, other, strict=False))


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
