"""The tables `[transfers.NAME]` of a suite file, and the scores that a record stores for them."""

from typing import Annotated, Self

import pydantic
from pydantic import model_validator

from bench_pde.data.fingerprints import Generation, agree
from bench_pde.data.source import CaseData
from bench_pde.data.suites import Cells, LowerName
from bench_pde.limits import MAX_CELLS
from bench_pde.results.field_types import Hash, Text
from bench_pde.results.record import Record
from bench_pde.results.scores import Floor, Metrics
from bench_pde.system.parsing import Strict


class Transfer(Strict):
    """A transfer is another grid or case on which the trained models are scored too."""

    cells: Cells | None = None
    """The number of cells of the other grid. Its reference grid is finer by the same ratio as the
    suite's.
    """
    factor: int | None = pydantic.Field(default=None, ge=2, le=MAX_CELLS)
    """The other grid's number of cells as a multiple of the suite's. Give this or `cells`."""
    case: str | None = None
    """The case on which to score. The default is the case on which the model was trained."""
    source: str | None = pydantic.Field(default=None, alias="from")
    """The case whose trained models are scored. By default, the models of every case are scored."""

    @model_validator(mode="after")
    def _leads_somewhere(self) -> Self:
        if not (self.cells or self.factor or self.case) or (self.cells and self.factor):
            raise ValueError(
                "a transfer needs a case or a grid; set case, or exactly one of cells and factor"
            )
        return self


class TransferScore(Strict):
    """A model's errors on one transfer.

    If the model cannot take the transfer's case or grid, `metrics` is None and `note` says why.
    """

    case: LowerName
    problem: Hash
    cells: Cells
    reference_cells: Cells | None
    generation: Generation = Generation()
    metrics: Metrics | None = None
    floor: Floor | None = None
    note: Text = ""

    @classmethod
    def of(cls, data: CaseData) -> Self:
        """Return a score that names this data, and that has no errors yet."""
        return cls(
            case=data.case.name,
            problem=data.case.digest,
            cells=data.cells,
            reference_cells=data.reference_cells,
            generation=data.generation,
        )

    def is_on(self, data: CaseData) -> bool:
        """Return whether this score was measured on the same case, grids and samples as `data`."""
        names, other = {"case", "problem", "cells", "reference_cells"}, self.of(data)
        return (
            self.model_dump(include=names) == other.model_dump(include=names)
            and self.generation.name == other.generation.name
            and agree(self.generation.kappa, other.generation.kappa)
        )


Table = Annotated[
    dict[LowerName, Transfer],
    pydantic.Field(
        max_length=100,
        description="Each table `[transfers.NAME]` gives another grid or case on which to score "
        "the models.",
    ),
]
Section = Annotated[
    dict[LowerName, TransferScore],
    pydantic.Field(
        description="The case, the grids and the scores of each transfer. A transfer without "
        "scores has a note."
    ),
]


def scores_of(record: Record) -> dict[str, TransferScore]:
    """Return the record's score for each transfer, by the transfer's name."""
    return dict(dict(record)["transfers"])


def scored_grids(record: Record) -> set[int]:
    """Return the cell counts of the transfers on which the record's model has a score."""
    return {score.cells for score in scores_of(record).values() if score.metrics}


def column_name(transfer: str) -> str:
    """Return the name of the column that has the MRH1 on this transfer."""
    return f"mrh1_to_{transfer}"


def columns(record: Record) -> dict[str, float | None]:
    """Return the record's MRH1 on each transfer, for the tables of results."""
    return {
        column_name(name): score.metrics.mrh1 if score.metrics else None
        for name, score in scores_of(record).items()
    }
