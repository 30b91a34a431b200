"""Reading a prediction that is not a plain array of the expected shape."""

from dataclasses import replace

import numpy as np

from bench_pde.data.arrays.choice import Expected, candidates, pick
from bench_pde.data.arrays.layouts import Stored, arrays_in, as_array
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import Boundary
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs


def _with_floats(array: Stored) -> Stored:
    """Return an array of whole numbers as one of floats, which `pick` does not refuse."""
    if "int" not in array.dtype:
        return array
    return replace(array, dtype="float64", open=lambda: as_array(array.open()).astype(np.float64))


def as_batch(result: object, inputs: Inputs, boundary: Boundary) -> Field:
    """Return the result of `predict` as (batch, n+1, n+1), from any layout of `score`."""
    shape = inputs.kappa.shape
    expected = Expected(shape[0], shape[-1] - 1, inputs.y.shape[-1], boundary, "the batch")
    try:
        arrays = [_with_floats(array) for array in arrays_in(result, "the result")]
        chosen = pick(candidates(arrays, expected), None, expected)
    except UsageError as error:
        raise UsageError(
            f"predict must return real numbers of shape {shape}, which is (batch, cells+1, "
            f"cells+1), or another layout that `score` reads, but {error.args[0]}"
        ) from None
    return np.concatenate([batch for _, batch in chosen.read(expected)])
