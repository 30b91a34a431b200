"""The interface through which `verify` checks a study's section of a record."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bench_pde.data.source import Split
from bench_pde.models.baseline import Baseline
from bench_pde.results.saved.saved_model import DataFinder
from bench_pde.runner.checks.figures import Figure
from bench_pde.study_list import studies_of_record


class StudyCheck:
    """The check of one study's section in one record. A module `check` has a subclass `Check`.

    The object is created in the main process. It is then pickled, and sent to the model's process.
    """

    def __init__(self, finder: DataFinder) -> None:
        self.record = finder.record

    def splits(self) -> list[Split]:
        """Return the further data that must be solved before the check."""
        return []

    def recompute(self, model: Baseline, adapter_path: Path) -> dict[str, Any]:
        """Measure the model again, and return the study's section under its key in a record."""
        raise NotImplementedError

    def contradiction(self, fields: Mapping[str, Any]) -> str | None:
        """Return a fact in which the record differs from the recomputed `fields`, if any."""
        return None

    def figures(self, fields: Mapping[str, Any]) -> Iterable[Figure]:
        """Return the stated errors that must agree with the recomputed `fields` up to rounding."""
        return ()


def study_checks(finder: DataFinder) -> list[StudyCheck]:
    """Return a check for each study's section that the finder's record has."""
    studies = studies_of_record(finder.record)
    return [study.module("check").Check(finder) for study in studies if study.has_check]
