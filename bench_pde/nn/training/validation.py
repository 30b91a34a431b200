"""Measures a network's error on the validation samples while it trains."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bench_pde.nn.losses import squared_h1_norm
from bench_pde.nn.training.feed import Reader
from bench_pde.nn.training.schedule import Batch


class Validator:
    """A function that returns the current MRH1 on the first `count` validation samples.

    If the first call takes longer than `max_seconds`, it stops there, and all later calls use the
    same samples. `predict` maps stored inputs to solutions in float64, `size` samples at a time,
    while the next `batches_ahead` batches are read.
    """

    def __init__(
        self,
        reader: Reader,
        predict: Callable[[list[Tensor]], Tensor],
        *,
        count: int,
        size: int,
        batches_ahead: int,
        max_seconds: float,
    ) -> None:
        self._reader, self._predict = reader, predict
        self._batches_ahead, self._max_seconds = batches_ahead, max_seconds
        starts = range(0, count, size)
        self._batches = [Batch(np.arange(start, min(start + size, count))) for start in starts]

    def __call__(self) -> float:
        deadline, self._max_seconds = time.perf_counter() + self._max_seconds, math.inf
        squared_norms = []
        for number, batch in enumerate(self._batches):
            self._reader.expect(self._batches[number : number + self._batches_ahead])
            *inputs, u = self._reader.stored(batch)
            prediction = self._predict(inputs)
            u = u.to(prediction.device, non_blocking=True).double()
            fields = torch.stack([prediction - u, u])
            squared_norms.append(squared_h1_norm(fields, dimension=u.ndim - 1).sum(1))
            if time.perf_counter() > deadline:
                del self._batches[number + 1 :]
        of_errors, of_solutions = sum(squared_norms[1:], squared_norms[0])
        return float((of_errors / of_solutions).sqrt())
