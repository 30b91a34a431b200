"""The check of transfers in `verify`: the model is scored on the data of each transfer again."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bench_pde.data.source import Split
from bench_pde.models.baseline import Baseline
from bench_pde.results.saved.saved_model import DataFinder
from bench_pde.runner.checks.figures import Figure, score_figures
from bench_pde.runner.checks.study_check import StudyCheck
from bench_pde.studies.transfers.stored import scores_of
from bench_pde.studies.transfers.work import Targets

# The factor by which another training may move an error on a transfer. It covers nearly all pairs
# of seeds on the public leaderboard.
REFIT_FACTOR = 3.0


class Check(StudyCheck):
    def __init__(self, finder: DataFinder) -> None:
        super().__init__(finder)
        self._stated, data = scores_of(self.record), {}
        for name, score in self._stated.items():
            if score.metrics:
                grids = score.model_dump(include={"cells", "reference_cells"})
                sizes = self.record.protocol.model_copy(update=grids)
                data[name] = finder.find(score.case, score.problem, score.generation, sizes)
        self._targets = Targets(data)

    def splits(self) -> list[Split]:
        return self._targets.splits()

    def recompute(self, model: Baseline, adapter_path: Path) -> dict[str, Any]:
        return {"transfers": self._stated | self._targets.measure(model, adapter_path)["transfers"]}

    def contradiction(self, fields: Mapping[str, Any]) -> str | None:
        for name in self._targets.data:
            if not (score := fields["transfers"][name]).metrics:
                return (
                    f"it states a score for the transfer {name}, but the model gives none: "
                    f"{score.note}"
                )
        return None

    def figures(self, fields: Mapping[str, Any]) -> Iterator[Figure]:
        for name, data in self._targets.data.items():
            new = fields["transfers"][name]
            for figure in score_figures(self._stated[name], new.metrics, new.floor, data.cells):
                factor = REFIT_FACTOR if figure.refit_factor else None
                yield replace(figure, name=f"transfers.{name}.{figure.name}", refit_factor=factor)
