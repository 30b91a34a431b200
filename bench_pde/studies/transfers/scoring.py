"""Scoring a fitted model on another grid or another case, with no further training."""

from dataclasses import replace
from pathlib import Path

from bench_pde.data.source import CaseData
from bench_pde.errors import is_full_disk
from bench_pde.models.baseline import Baseline
from bench_pde.models.declared_inputs import require_visible_inputs
from bench_pde.models.predictions import Predictions
from bench_pde.results.scrubbing import without_paths
from bench_pde.scoring.scorer import Scorer
from bench_pde.studies.transfers.stored import TransferScore
from bench_pde.system.plugins.loading import describe_failure


def score_transfer(model: Baseline, data: CaseData, adapter_path: Path) -> TransferScore:
    """Score a trained model on the test samples of other data.

    If the model cannot take that data, the score has no metrics, and its note says why.
    """
    target, test = TransferScore.of(data), data.split("test")
    data.require_paired([test])
    try:
        require_visible_inputs(type(model), data.case, data.cells)
        moved = model.transferred(replace(model.task, case=data.case, cells=data.cells))
        fields = Scorer(test, Predictions(moved, test)).record_fields()
    except (Exception, SystemExit) as error:
        if is_full_disk(error):
            raise
        return target.model_copy(
            update={"note": without_paths(describe_failure(error, adapter_path))[:300]}
        )
    return target.model_copy(update={key: fields[key] for key in ("metrics", "floor")})
