"""The interface through which a study takes part in a job."""

from pathlib import Path
from typing import Any, Self

from bench_pde.data.source import Split
from bench_pde.models.baseline import Baseline
from bench_pde.results.record import Record


class StudyPart:
    """What one study adds to one job. It is pickled, and sent to the job's process with the job.

    A part does not enter the job's hash, so adding a study never repeats a training.
    """

    def located(self) -> Self:
        """Return this part, with any user's code in it found on the machine that runs the job."""
        return self

    def splits(self) -> list[Split]:
        """Return the further data that must be solved before the job starts."""
        return []

    def measure(self, model: Baseline, adapter_path: Path) -> dict[str, Any]:
        """Measure the trained model in the job's process, and return fields for the record."""
        return {}

    def shortfall(self, record: Record) -> str | None:
        """Return what a stored record lacks for this study, or None if the job need not run."""
        return None

    def annotate(self, record: Record) -> Record:
        """Return a new or a stored record of the job, with the study's facts that need no model."""
        return record
