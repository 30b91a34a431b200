"""The table `[estimates]` of a suite file, and the costs of means that a record stores."""

from typing import Annotated

import pydantic

from bench_pde.data.suites import Name
from bench_pde.results.field_types import Amount
from bench_pde.results.record import Record
from bench_pde.system.parsing import Strict


class Estimates(Strict):
    """The table `[estimates]` measures the cost of estimating the mean of each case's quantity."""

    tolerances: list[Annotated[float, pydantic.Field(ge=1e-9, le=0.1)]] = pydantic.Field(
        default=[1e-2, 1e-3, 1e-4], min_length=1, max_length=8
    )
    """The standard errors at which the cost is measured, relative to the mean."""
    max_solves: int = pydantic.Field(default=10_000, ge=100)
    """The limit on the work of one estimate, in solves. An estimate that is expected to cost more
    is not run, and its cost is extrapolated.
    """


class Price(Strict):
    """The cost, in solves, of estimating a quantity's mean to the relative error `tolerance`."""

    quantity: Name
    method: Name
    """The method, which is "mc", "qmc" or "mlmc". It starts with "model-" if a model is used."""
    tolerance: Amount
    solves: Amount
    is_projected: bool
    outlay: Amount = 0
    """The cost of the model's data and training, which `solves` leaves out."""


Table = Annotated[
    Estimates,
    pydantic.Field(
        description="With this table, the run measures the cost of estimating the mean of each "
        "case's quantity."
    ),
]
Section = Annotated[
    tuple[Price, ...],
    pydantic.Field(
        description="The cost of estimating the mean of the case's quantity with this model."
    ),
]


def prices_of(record: Record) -> tuple[Price, ...]:
    """Return the costs of means that the record stores."""
    return tuple(dict(record.statistics)["estimates"]) if record.statistics else ()
