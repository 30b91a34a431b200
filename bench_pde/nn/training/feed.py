"""Reading batches ahead in other threads, so that a device need not wait for them."""

import math
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bench_pde.data.samples import Samples
from bench_pde.nn.training.field_model import FieldModel
from bench_pde.nn.training.schedule import Batch

READING_THREADS = 2
# Encoded training samples stay on the device up to this size, and are otherwise read at each step.
CACHE_BYTES = 2**28


def _key(batch: Batch) -> tuple[bytes, int | None]:
    return batch.indices.tobytes(), batch.levels


class Reader:
    """Holds only the batches that it was last told to expect, so its memory stays flat."""

    def __init__(self, model: FieldModel, samples: Samples) -> None:
        self._model, self._samples = model, samples
        # A new thread would pin its memory through GPU 0, which may be another job's.
        is_numbered = model.device.type == "cuda" and model.device.index is not None
        enter = partial(torch.cuda.set_device, model.device) if is_numbered else None
        count = READING_THREADS if model.device.type != "cpu" else 1
        self._threads = ThreadPoolExecutor(count, initializer=enter)
        self._ahead: dict[tuple[bytes, int | None], Future[list[Tensor]]] = {}

    def expect(self, batches: Sequence[Batch]) -> None:
        self._ahead = {
            _key(batch): self._ahead.get(_key(batch))
            or self._threads.submit(self._model.read, self._samples, batch)
            for batch in batches
        }

    def stored(self, batch: Batch) -> list[Tensor]:
        coming = self._ahead.pop(_key(batch), None)
        return coming.result() if coming else self._model.read(self._samples, batch)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)


def cache_shapes(model: FieldModel, counts: Sequence[int], p: int) -> list[tuple[int, ...]]:
    """The shapes of all encoded samples, or none if they are too large to keep."""
    shapes = model.call.shapes(p, counts[0])
    shapes += [
        (count, cells + 1, cells + 1) for count, cells in zip(counts, model.grids, strict=True)
    ]
    return shapes if sum(map(math.prod, shapes)) * model.call.dtype.itemsize <= CACHE_BYTES else []


class TrainingFeed(Reader):
    """Encoded batches, which are remembered if all of them fit the cache."""

    def __init__(self, model: FieldModel, samples: Samples, counts: Sequence[int], p: int) -> None:
        super().__init__(model, samples)
        shapes = cache_shapes(model, counts, p)
        self._cache = [torch.empty(s, dtype=model.call.dtype, device=model.device) for s in shapes]
        self._known = np.zeros(counts[0], dtype=bool)

    def expect(self, batches: Sequence[Batch]) -> None:
        super().expect([batch for batch in batches if not self._known[batch.indices].all()])

    def encoded(self, batch: Batch) -> list[Tensor]:
        if self._known[batch.indices].all():
            used = batch.levels and len(self._model.call.inputs) + batch.levels
            return [array[batch.indices] for array in self._cache[:used]]
        encoded = self._model.encode(self.stored(batch))
        for array, rows in zip(self._cache, encoded, strict=False):
            array[batch.indices] = rows
        self._known[batch.indices] = bool(self._cache)
        return encoded
