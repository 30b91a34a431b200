"""The table `[posteriors]` of a suite file, and the costs of posteriors that a record stores."""

from typing import Annotated

import pydantic

from bench_pde.data.suites import Name
from bench_pde.results.field_types import Amount, Whole
from bench_pde.results.record import Record
from bench_pde.system.parsing import Strict


class Posteriors(Strict):
    """The table `[posteriors]` measures what it costs to sample posteriors on each case."""

    tasks: int = pydantic.Field(default=4, ge=1, le=100)
    """The number of inverse problems on each case. Each task takes its noisy measurements from the
    solution of a different test sample.
    """
    effective_samples: int = pydantic.Field(default=1000, ge=1, le=100_000)
    """The effective sample size that every parameter must reach in each task."""
    max_solves: int = pydantic.Field(default=50_000, ge=10_000)
    """The limit on the work of one task, in solves. A method that reaches it gets no cost."""


class PosteriorPrice(Strict):
    """The cost of sampling the posteriors of all tasks by one method."""

    method: Name
    solves: Amount | None
    """The cost in solves. It is None with an `r_hat` if the chains did not converge within the
    limit, and None without an `r_hat` if the model is too poor for any chains."""
    is_projected: bool = False
    """Whether `solves` was extrapolated from unfinished chains. Only release 0.8 set this."""
    r_hat: Amount | None
    """The worst R-hat of the chains that were run."""
    outlay: Amount = 0
    """The cost of the model's data and training, which `solves` leaves out."""
    step: Amount | None = None
    """The cost of one evaluation of the model or of the coarser grid, in solves."""
    efficiency: tuple[Amount, ...] = ()
    """For each task, the share of the model's draws that count after the solver's correction."""
    shifted_efficiency: tuple[Amount, ...] = ()
    """For each task, the same share after the model's mean error is subtracted."""
    jacobian_error: Amount | None = None


class PosteriorPrices(Strict):
    """The costs that were measured for one record, with the settings of the measurement."""

    plan: Posteriors
    sampler: Whole = 1
    """The sampler's revision. Only costs that were measured with one revision are compared."""
    prices: tuple[PosteriorPrice, ...] = pydantic.Field(max_length=16)


Table = Annotated[
    Posteriors,
    pydantic.Field(
        description="With this table, the run measures the cost of sampling posteriors of y."
    ),
]
Section = Annotated[
    PosteriorPrices,
    pydantic.Field(
        description="The cost of sampling posteriors with this model, its sampling efficiency, and "
        "the error of its Jacobian. Only a suite with `[posteriors]` measures these."
    ),
]


def prices_of(record: Record) -> PosteriorPrices | None:
    """Return the costs of posteriors that the record stores, or None if it has none."""
    prices: PosteriorPrices | None = dict(record)["posteriors"]
    return prices
