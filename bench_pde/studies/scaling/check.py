"""The check of `[scaling]` in `verify`: a training must have taken the steps that it states."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bench_pde.models.baseline import Baseline
from bench_pde.runner.checks.study_check import StudyCheck
from bench_pde.runner.job.curves import stored_curves
from bench_pde.studies.scaling.stored import steps_taken, training_of


class Check(StudyCheck):
    def recompute(self, model: Baseline, adapter_path: Path) -> dict[str, Any]:
        stated = training_of(self.record)
        # A model that was loaded, and not trained again, has no learning curve of its own.
        steps = steps_taken(stored_curves(model)["history"] or self.record.history)
        return {"scaling": stated and stated.model_copy(update={"steps": steps})}

    def contradiction(self, fields: Mapping[str, Any]) -> str | None:
        # A new training may stop early at another step, so only the stored curve is compared.
        stated, steps = training_of(self.record), steps_taken(self.record.history)
        if stated and stated.steps != steps:
            return f"it states scaling.steps {stated.steps}, but its training ended at step {steps}"
        return None
