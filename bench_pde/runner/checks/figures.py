"""A figure that a record states, paired with the value that `verify` has recomputed for it."""

import math
import typing
from collections.abc import Iterator
from dataclasses import dataclass

from bench_pde.results.scores import Floor, Metrics

# Different rounding sends a training down another path, much as another seed does. A figure may
# then differ by one of these factors, which cover nearly all pairs of seeds on the public
# leaderboard.
H1_FACTOR = 1.3
L2_FACTOR = 2.0
# This factor is for figures that rest on a few samples, or on a small difference of large numbers.
VOLATILE_FACTOR = 10.0


@dataclass(frozen=True)
class Figure:
    """One figure of a record, with its stated and its recomputed value."""

    name: str
    stated: float
    recomputed: float
    refit_factor: float | None
    """The factor by which another training may change it, or None if only the data decides it."""
    cells: int = 0
    refit_margin: float = 0.0
    """An absolute change that another training may also cause, for a figure that may be 0."""

    def __str__(self) -> str:
        stated, recomputed = f"{self.stated:.6g}", f"{self.recomputed:.6g}"
        return f"it states {self.name} = {stated}, but recomputing gives {recomputed}"


class Scored(typing.Protocol):
    """Anything that has a model's errors and the floor of their data, as a record has."""

    @property
    def metrics(self) -> Metrics | None: ...

    @property
    def floor(self) -> Floor | None: ...


def refit_factor_of(name: str) -> float:
    """Return the factor by which another training may move the error of this name."""
    return H1_FACTOR if "h1" in name else L2_FACTOR


def score_figures(
    stated: Scored, metrics: Metrics, floor: Floor | None, cells: int
) -> Iterator[Figure]:
    """Yield each recomputed error in `metrics` and `floor`, paired with the stated error."""
    for name, error in metrics.known().items():
        claimed = getattr(stated.metrics, name, None)
        claimed = math.nan if claimed is None else claimed
        yield Figure(f"metrics.{name}", claimed, error, refit_factor_of(name), cells)
    for name, error in floor or ():
        yield Figure(f"floor.{name}", getattr(stated.floor, name, math.nan), error, None)
