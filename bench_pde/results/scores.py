"""The parts of a record that say how accurate a model is."""

from typing import TYPE_CHECKING, Annotated

import pydantic
from pydantic import FiniteFloat

from bench_pde.data.suites import Name
from bench_pde.results.field_types import Amount, Norm
from bench_pde.study_list import with_study_sections
from bench_pde.system.parsing import Strict

METRICS = ("mrh1", "mrl2", "mrh1_ref", "mrl2_ref")
# The names in `Statistics.figures` that every case has.
STATISTICS = (
    *(f"{name}_field_{norm}" for name in ("mean", "variance") for norm in ("h1", "l2")),
    *(f"integral_{name}" for name in ("mean", "variance", "bias", "error_variance")),
)
MAX_GROUPS = 64

if TYPE_CHECKING:
    _StudySections = Strict
else:
    _StudySections = with_study_sections("statistics")


class Metrics(Strict):
    """A model's relative errors, against the solution on its own grid and against the reference."""

    mrh1: float
    mrl2: float
    mrh1_ref: float | None = None
    mrl2_ref: float | None = None

    def known(self) -> dict[str, float]:
        """Return the errors that were measured, by name. Data without a reference has only two."""
        return self.model_dump(exclude_none=True)


class Floor(Strict):
    """The error of the exact solution on the suite's grid, against the reference."""

    mrh1_ref: Amount
    mrl2_ref: Amount


class Spread(Strict):
    """The mean, the median and the maximum of the relative errors of single test samples."""

    mean: Amount
    median: Amount
    max: Amount


class GroupSums(Strict):
    """Sums of squared errors and squared norms over consecutive groups of test samples."""

    errors: list[Amount] = pydantic.Field(min_length=1, max_length=MAX_GROUPS)
    norms: list[Annotated[Amount, pydantic.Field(gt=0)]] = pydantic.Field(
        min_length=1, max_length=MAX_GROUPS
    )


class QuantityErrors(Strict):
    """The mean and the variance of a quantity over the test samples, and of the model's error in
    it.
    """

    mean: FiniteFloat
    variance: Amount
    bias: FiniteFloat
    error_variance: Amount


class Statistics(_StudySections):
    """The relative errors of the mean field and of the variance field, and of each quantity."""

    mean_field: dict[Norm, Amount]
    variance_field: dict[Norm, Amount]
    quantities: dict[Name, QuantityErrors]

    @property
    def figures(self) -> dict[str, float]:
        """Every statistic, under the name of its column in the tables of results."""
        figures = {f"mean_field_{norm}": error for norm, error in self.mean_field.items()}
        figures |= {f"variance_field_{norm}": error for norm, error in self.variance_field.items()}
        for quantity, errors in self.quantities.items():
            figures |= {f"{quantity}_{name}": value for name, value in errors}
        return figures
