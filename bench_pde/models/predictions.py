"""Asks a model for predictions, checks their form, and times them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bench_pde.data.obstacles import finite_inputs
from bench_pde.data.source import CaseData, Split
from bench_pde.fem.grid import Field, offset_of
from bench_pde.fem.inputs import Inputs
from bench_pde.fem.omitted_dimension import running_for
from bench_pde.models.baseline import Baseline
from bench_pde.models.declared_inputs import fields_read
from bench_pde.system.repeatable import relative_gap
from bench_pde.system.timing import CoreWatch, timed

# A range that is a smaller share of the values than this would hold mostly their rounding.
LEAST_RANGE = 1e-6

_puts_samples_first: dict[type[Baseline], bool] = {}


def _call_predict(model: Baseline, inputs: Inputs) -> object:
    if model.track.lower() != "solver":
        inputs = finite_inputs(model.task.case, inputs)
    y, kappa, further = inputs.y, inputs.kappa, inputs.further
    read = fields_read(type(model), model.task.case) if further else ()
    fields = {name: x for name, x in further.items() if name in read}
    with running_for(kappa.ndim - 1):
        return model.predict(y, kappa, **fields)


def checked_prediction(model: Baseline, inputs: Inputs) -> Field:
    """Call the model's `predict`, and return the result with the shape of the inputs' kappa.

    The model may return any layout that the command `score` reads.
    """
    result, count = _call_predict(model, inputs), len(inputs)
    shape = tuple(getattr(result, "shape", ()))
    # If several axes are as long as the batch, only a smaller batch shows which holds the samples.
    if count > 1 and shape.count(count) > 1:
        if type(model) not in _puts_samples_first:
            smaller = getattr(_call_predict(model, inputs[:-1]), "shape", shape)
            _puts_samples_first[type(model)] = tuple(smaller) == (count - 1, *shape[1:])
        if not _puts_samples_first[type(model)]:
            parts = inputs[:-1], inputs[-1:]
            return np.concatenate([checked_prediction(model, part) for part in parts])
    if type(result) is np.ndarray and shape == inputs.kappa.shape and result.dtype.kind in "fiu":
        return result
    from bench_pde.models.other_layouts import as_batch

    return as_batch(result, inputs, model.task)


def prediction_gap(prediction: Field, other: Field) -> float:
    """Return the largest difference of two predictions, as a share of the size of `other`.

    If all of `other` is far from zero, its size is its range, so that the zero of u is irrelevant.
    """
    offset = offset_of(other) * (1 - LEAST_RANGE) if np.isfinite(other).all() else 0.0
    return relative_gap(*(np.subtract(u, offset, dtype=np.float64) for u in (prediction, other)))


def warm_up(model: Baseline, data: CaseData, count: int) -> float:
    """Predict `count` trial inputs, so that the model loads what it needs. Return the seconds."""
    predict = partial(checked_prediction, model, data.trial_inputs(count))
    return timed(predict, model.task.device)[1]


class Predictions:
    """An iterable that predicts a split batch by batch, so that only one batch is in memory."""

    seconds_per_sample: float
    """The median time of `predict` per sample. It is set once all batches are predicted."""
    cores_shared: bool
    """Whether other work ran on the model's cores meanwhile. It is set at the same time."""

    def __init__(self, model: Baseline, split: Split) -> None:
        self.model, self.split = model, split

    def __iter__(self) -> Iterator[Field]:
        model, split = self.model, self.split
        size = min(model.options.predict_batch, len(split))
        warm_up(model, split.source, size)
        watch, seconds = CoreWatch(), []
        for start in range(0, len(split), size):
            inputs = split.inputs[start : start + size]
            predicted, took = timed(partial(checked_prediction, model, inputs), model.task.device)
            seconds.append(took / len(inputs))
            yield predicted
        self.seconds_per_sample, self.cores_shared = float(np.median(seconds)), watch.disturbed()
