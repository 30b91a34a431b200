"""Measures the validation error of a fitted model, rather than trusting the model's own figure."""

import math

import numpy as np

from bench_pde.data.source import Split
from bench_pde.fem.norms import squared_norms
from bench_pde.models.baseline import Baseline
from bench_pde.models.predictions import checked_prediction


def validation_mrh1(model: Baseline, validation: Split) -> float | None:
    """Return the model's MRH1 on these samples, or None if there are none or it is not finite."""
    if not len(validation):
        return None
    squared_error = squared_size = 0.0
    for start in range(0, len(validation), model.options.predict_batch):
        rows = slice(start, start + model.options.predict_batch)
        u = validation.u[rows].astype(np.float64)
        difference = np.subtract(checked_prediction(model, validation.inputs[rows]), u, order="C")
        squared_error += squared_norms(difference, model.task.case.dimension)[:, 0].sum()
        squared_size += squared_norms(u, model.task.case.dimension)[:, 0].sum()
    error = math.sqrt(squared_error / squared_size)
    return error if math.isfinite(error) else None
