"""The four metrics, streamed over the test split in float64."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bench_pde.adapters.baseline import Baseline, Task
from bench_pde.data.samples import coefficients, stored
from bench_pde.data.store import Split
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.norms import squared_norms
from bench_pde.fem.reference import squared_reference_errors
from bench_pde.job.array_choice import Expected, candidates, pick
from bench_pde.job.layouts import Stored, arrays_in, as_array
from bench_pde.job.likely_mistakes import MATCHED_SAMPLES, likely_mistakes, sketch
from bench_pde.machine.timing import CoreWatch, timed
from bench_pde.results.record import MAX_GROUPS, METRICS, Floor, GroupSums, Metrics, Spread


class Scorer:
    """Takes predictions of a test split in order, in batches of any size."""

    def __init__(self, test: Split) -> None:
        self._truth = {name: stored(test, name) for name in ("u", "coupling", "gap", "size")}
        self._errors, self._norms = np.zeros((2, test.count, len(METRICS)))
        self._sketches: list[Field] = []
        self.count = 0

    def add(self, predicted: Field) -> None:
        """Score the next samples: (batch, n+1, n+1)."""
        rows = slice(self.count, self.count + len(predicted))
        u, coupling, gap, size = (array[rows] for array in self._truth.values())
        with np.errstate(over="ignore", invalid="ignore"):
            difference = np.subtract(predicted, u, dtype=np.float64, order="C")
            on_reference = squared_reference_errors(difference, coupling, gap)
        self._errors[rows] = np.hstack([squared_norms(difference), on_reference])
        self._norms[rows] = np.hstack([squared_norms(u), size])
        for index in np.flatnonzero(~(self._errors[rows] < 1e250).all(1)):
            sample = predicted[index]
            cause = (
                "values too large to score"
                if np.isfinite(sample).all()
                else "NaN, infinity or a missing value"
            )
            raise UsageError(f"the prediction for test sample {self.count + index} holds {cause}")
        if self.count < MATCHED_SAMPLES:
            self._sketches.append(np.stack([sketch(predicted), sketch(u)]))
        self.count = rows.stop

    def likely_mistakes(self) -> list[str]:
        return likely_mistakes(*np.concatenate(self._sketches, axis=1))

    def metrics(self) -> Metrics:
        if self.count != len(self._errors):
            raise UsageError(f"{self.count} samples were predicted, not {len(self._errors)}")
        ratios = np.sqrt(self._errors.sum(0) / self._norms.sum(0))
        return Metrics(**dict(zip(METRICS, ratios.tolist(), strict=True)))

    def record_fields(self) -> dict[str, Any]:
        """The `metrics`, `sample_errors`, `floor` and `groups` of a record."""

        def grouped(values: Field) -> list[float]:
            groups = np.array_split(values, min(len(values), MAX_GROUPS))
            return [float(f"{group.sum():.7e}") for group in groups]

        h1, l2 = np.sqrt(self._truth["gap"][:].sum(0) / self._norms[:, 2:].sum(0))
        columns = zip(METRICS, self._errors.T, self._norms.T, strict=True)
        own = zip(("h1", "l2"), np.sqrt(self._errors[:, :2] / self._norms[:, :2]).T, strict=True)
        return {
            "metrics": self.metrics(),
            "sample_errors": {
                k: Spread(mean=e.mean(), median=np.median(e), max=e.max()) for k, e in own
            },
            "floor": Floor(mrh1_ref=h1, mrl2_ref=l2),
            "groups": {m: GroupSums(errors=grouped(e), norms=grouped(n)) for m, e, n in columns},
        }


def checked_prediction(model: Baseline, y: Field, kappa: Field) -> Field:
    """The model's prediction as (batch, n+1, n+1), from any layout that `score` reads."""
    returned = model.predict(y, kappa)
    if (
        type(returned) is np.ndarray
        and returned.shape == kappa.shape
        and returned.dtype.kind in "fiu"
    ):
        return returned
    expected = Expected(len(kappa), kappa.shape[-1] - 1, y.shape[-1])
    try:
        arrays = [_with_floats(array) for array in arrays_in(returned, "the result")]
        found = pick(candidates(arrays, expected), None, expected)
    except UsageError as error:
        reason = str(error).partition(". Expected")[0].replace("the test split", "the batch")
        raise UsageError(
            f"predict must return real numbers of shape {kappa.shape}, which is (batch, cells+1, "
            f"cells+1), or another layout that `score` reads, but {reason.partition('; choose')[0]}"
        ) from None
    return np.concatenate([batch for _, batch in found.read(expected)])


def _with_floats(array: Stored) -> Stored:
    """Whole numbers are a poor prediction, but from a model they are no misread file."""
    if "int" not in array.dtype:
        return array
    return replace(array, dtype="float64", open=lambda: as_array(array.open()).astype(np.float64))


@dataclass(frozen=True)
class Evaluation:
    scorer: Scorer
    seconds_per_sample: float
    cores_shared: bool


def validation_inputs(task: Task, count: int) -> tuple[Field, Field]:
    y = np.array([task.case.sample("validation", index) for index in range(count)])
    return y, np.array([task.case.coefficient(row, task.cells) for row in y])


def warm_up(model: Baseline, count: int) -> float:
    """Predict validation inputs, which loads kernels and starts servers. Returns the seconds."""
    y, kappa = validation_inputs(model.task, count)
    return timed(lambda: checked_prediction(model, y, kappa), model.task.device)[1]


def evaluate_model(model: Baseline, test: Split) -> Evaluation:
    """Score a fitted model. Its time is the median over batches of `predict` alone."""
    size = min(model.options.predict_batch, test.count)
    warm_up(model, size)
    scorer, watch, seconds = Scorer(test), CoreWatch(), []
    all_y, all_kappa = stored(test, "y"), coefficients(test)
    for start in range(0, test.count, size):
        y, kappa = all_y[start : start + size], all_kappa[start : start + size]
        predicted, took = timed(partial(checked_prediction, model, y, kappa), model.task.device)
        seconds.append(took / len(y))
        scorer.add(predicted)
    return Evaluation(scorer, float(np.median(seconds)), watch.disturbed())
