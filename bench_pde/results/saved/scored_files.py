"""Making sure that a saved model reads the same files as it did when it was scored."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from bench_pde.errors import Crashed, UsageError
from bench_pde.models.predictions import checked_prediction
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.system.plugins.loading import with_files_read
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.process import libraries_for
from bench_pde.system.plugins.recorded_files import RecordedFiles
from bench_pde.system.processes import SILENT, call_isolated


def _after_a_trial(saved: SavedModel, data_dir: Path) -> Plugin:
    """Load the model and let it predict, and return its adapter with the files that it read."""

    def predict() -> None:
        checked_prediction(saved.model(), saved.data.trial_inputs(2))

    with suppress(FileNotFoundError):
        os.chdir(saved.adapter.cwd)
    return with_files_read(saved.adapter, predict, data_dir, whole_process=True)


def _refusal(label: str, names: list[str]) -> UsageError:
    return UsageError(
        f"{label} would not compute what was scored, because these are missing or differ from "
        f"what it read then: {', '.join(names[:10])}. Restore the originals, or run it again."
    )


@dataclass
class ScoredFiles:
    """The user's files that a loaded model reads, which must stay as they were scored."""

    label: str
    files: RecordedFiles | None

    @classmethod
    def of(cls, saved: SavedModel, data_dir: Path) -> Self:
        """Return the files that a model reads, or raise UsageError if any is not as recorded."""
        record = saved.record
        if not record.sources:
            return cls(record.label, None)
        try:
            trial = call_isolated(
                _after_a_trial,
                saved,
                data_dir,
                threads=1,
                listener=SILENT,
                libraries=libraries_for(saved.adapter),
            )
        except Crashed as crash:
            raise UsageError(f"{record.label} does not load: {crash}") from None
        files = RecordedFiles(record.sources, trial, saved.checkpoint, data_dir)
        if differing := files.differing(saved.adapter, record.hashes.sources or ""):
            raise _refusal(record.label, differing)
        return cls(record.label, files)

    def require_unchanged(self) -> None:
        """Raise UsageError if one of the files has changed since the model was loaded."""
        if self.files and (name := self.files.first_changed()):
            raise _refusal(self.label, [name])
