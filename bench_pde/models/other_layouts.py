"""Reading a prediction that is not a plain array of the expected shape."""

from dataclasses import replace

import numpy as np

from bench_pde.data.arrays.choice import Expected, candidates, pick
from bench_pde.data.arrays.layouts import Stored, arrays_in, as_array
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs
from bench_pde.models.baseline import Task


def _with_floats(array: Stored) -> Stored:
    """Return an array of whole numbers as one of floats, which `pick` does not refuse."""
    if "int" not in array.dtype:
        return array
    return replace(array, dtype="float64", open=lambda: as_array(array.open()).astype(np.float64))


def as_batch(result: object, inputs: Inputs, task: Task) -> Field:
    """Return the result of `predict` in the shape of kappa, from any layout of `score`."""
    shape = inputs.kappa.shape
    count, cells, p = shape[0], shape[-1] - 1, inputs.y.shape[-1]
    expected = Expected(count, cells, p, task.case.boundary, "the batch", dimension=task.dimension)
    try:
        arrays = [_with_floats(array) for array in arrays_in(result, "the result")]
        chosen = pick(candidates(arrays, expected), None, expected)
    except UsageError as error:
        raise UsageError(
            f"predict must return real numbers of shape {shape}, which is (batch"
            f"{', cells+1' * task.dimension}), or another layout that `score` reads, but "
            f"{error.args[0]}"
        ) from None
    return np.concatenate([batch for _, batch in chosen.read(expected)])
