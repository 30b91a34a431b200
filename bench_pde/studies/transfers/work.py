"""The work of transfers in a run: each job also scores its model on the transfers' data."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from bench_pde.data.opening import suite_source
from bench_pde.data.source import CaseData, Split
from bench_pde.data.suites import Sizes, Suite
from bench_pde.errors import UsageError
from bench_pde.limits import max_cells
from bench_pde.models.baseline import Baseline
from bench_pde.report.formats import listed
from bench_pde.results.record import Record
from bench_pde.runner.job.definition import Job
from bench_pde.runner.job.study_part import StudyPart
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.study_work import StudyWork
from bench_pde.studies.transfers.scoring import score_transfer
from bench_pde.studies.transfers.stored import Transfer, scores_of


@dataclass(frozen=True)
class Targets(StudyPart):
    """The other data on which one job's model is scored, by the name of each transfer."""

    data: dict[str, CaseData]

    def located(self) -> Self:
        return replace(self, data={name: data.located() for name, data in self.data.items()})

    def splits(self) -> list[Split]:
        return [data.split("test") for data in self.data.values()]

    def measure(self, model: Baseline, adapter_path: Path) -> dict[str, Any]:
        targets = self.data.items()
        return {"transfers": {k: score_transfer(model, data, adapter_path) for k, data in targets}}

    def shortfall(self, record: Record) -> str | None:
        scores = scores_of(record)
        missing = [
            name
            for name, data in self.data.items()
            if not (name in scores and scores[name].is_on(data))
        ]
        return f"it has no score for the transfer {listed(missing)}" if missing else None


class Work(StudyWork):
    def __init__(self, suite: Suite, request: Request) -> None:
        super().__init__(suite, request)
        self._by_case: dict[str, Targets] = {}

    def _target(self, name: str, transfer: Transfer, trained_on: CaseData) -> CaseData | None:
        """Return the transfer's data, or None if it does not apply to models of `trained_on`."""
        suite, own_case = self.suite, trained_on.case
        source = suite.find_case(transfer.source) if transfer.source else own_case
        case = suite.find_case(transfer.case) if transfer.case else own_case
        cells = transfer.cells or trained_on.cells * (transfer.factor or 1)
        reference = cells * ((suite.reference_cells or 0) // suite.cells)
        if source.name != own_case.name or (case.name, cells) == (own_case.name, trained_on.cells):
            return None
        if case.dimension != own_case.dimension:
            raise UsageError(
                f"transfer '{name}' leads from {own_case.name} in {own_case.dimension} dimensions "
                f"to {case.name} in {case.dimension}, but a model keeps its dimension"
            )
        if reference > (limit := max_cells(case.dimension)):
            raise UsageError(
                f"transfer '{name}' needs {reference} reference cells; the limit is {limit}"
            )
        sizes = Sizes(cells=cells, reference_cells=reference, samples=suite.samples)
        return suite_source(sizes, case, self.request.data_dir, trained_on.solver)

    def _targets(self, trained_on: CaseData) -> Targets:
        """Return the data of all transfers that apply to the models of one case."""
        case = trained_on.case.name
        if case not in self._by_case:
            transfers: dict[str, Transfer] = dict(self.suite)["transfers"]
            targets = {
                k: self._target(k, transfer, trained_on) for k, transfer in transfers.items()
            }
            self._by_case[case] = Targets({name: data for name, data in targets.items() if data})
        return self._by_case[case]

    def splits(self, data: CaseData) -> list[Split]:
        return self._targets(data).splits()

    def part_of(self, job: Job) -> Targets:
        return self._targets(job.data)
