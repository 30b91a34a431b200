"""Reads batches ahead in other threads, so that a device need not wait for them."""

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
# Training samples stay in memory if they take at most this size, and are otherwise read each time.
CACHE_BYTES = 2**28


def _key(batch: Batch) -> tuple[bytes, int | None]:
    return batch.indices.tobytes(), batch.levels


class Reader:
    """Reads stored batches. It holds only the batches that it was last told to expect."""

    def __init__(self, model: FieldModel, samples: Samples) -> None:
        self._model, self._samples = model, samples
        # A new thread would pin its memory through GPU 0, which may be another job's.
        is_numbered = model.device.type == "cuda" and model.device.index is not None
        enter = partial(torch.cuda.set_device, model.device) if is_numbered else None
        count = READING_THREADS if model.device.type != "cpu" else 1
        self._threads = ThreadPoolExecutor(count, initializer=enter)
        self._ahead: dict[tuple[bytes, int | None], Future[list[Tensor]]] = {}

    def _read(self, batch: Batch) -> list[Tensor]:
        return self._model.read(self._samples, batch)

    def expect(self, batches: Sequence[Batch]) -> None:
        """Start to read these batches in the background, and forget all others."""
        self._ahead = {
            _key(batch): self._ahead.get(_key(batch)) or self._threads.submit(self._read, batch)
            for batch in batches
        }

    def stored(self, batch: Batch) -> list[Tensor]:
        """Return the tensors of a batch as they are stored, whether it was expected or not."""
        coming = self._ahead.pop(_key(batch), None)
        return coming.result() if coming else self._read(batch)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)


def cache_shapes(model: FieldModel, counts: Sequence[int], p: int) -> list[tuple[int, ...]]:
    """Return the shapes that hold all encoded samples, or [] if those are too large to keep."""
    shapes = model.call.shapes(p, counts[0])
    shapes += [
        (count, *model.grid(cells).shape) for count, cells in zip(counts, model.grids, strict=True)
    ]
    return shapes if sum(map(math.prod, shapes)) * model.call.dtype.itemsize <= CACHE_BYTES else []


class TrainingFeed(Reader):
    """Supplies encoded batches, and keeps the samples on the device if all fit into the cache."""

    def __init__(self, model: FieldModel, samples: Samples, counts: Sequence[int], p: int) -> None:
        super().__init__(model, samples)
        shapes = cache_shapes(model, counts, p)
        self._cache = [torch.empty(s, dtype=model.call.dtype, device=model.device) for s in shapes]
        self._is_cached = np.zeros(counts[0], dtype=bool)

    def expect(self, batches: Sequence[Batch]) -> None:
        super().expect([batch for batch in batches if not self._is_cached[batch.indices].all()])

    def encoded(self, batch: Batch) -> list[Tensor]:
        """Return the scaled inputs of a batch, followed by its scaled target on each level."""
        if self._is_cached[batch.indices].all():
            used = batch.levels and len(self._model.call.inputs) + batch.levels
            return [array[batch.indices] for array in self._cache[:used]]
        encoded = self._model.encode(self.stored(batch))
        for array, rows in zip(self._cache, encoded, strict=False):
            array[batch.indices] = rows
        self._is_cached[batch.indices] = bool(self._cache)
        return encoded


class UnscaledFeed(Reader):
    """Supplies batches in physical units, with all inputs, for a loss that a model defines itself.

    It keeps the samples that it has read on the host, until they fill the cache.
    """

    def __init__(self, model: FieldModel, samples: Samples) -> None:
        super().__init__(model, samples)
        self._cache: dict[tuple[int, int | None], list[Tensor]] = {}
        self._cached_bytes = 0

    def _read(self, batch: Batch) -> list[Tensor]:
        arrays = [array[batch.indices] for array in self._samples.inputs.arrays.values()]
        arrays += self._samples.solutions(batch.indices, batch.levels)
        return [torch.from_numpy(array) for array in arrays]

    def _has(self, batch: Batch) -> bool:
        return all((index, batch.levels) in self._cache for index in batch.indices.tolist())

    def expect(self, batches: Sequence[Batch]) -> None:
        super().expect([batch for batch in batches if not self._has(batch)])

    def unscaled(self, batch: Batch) -> tuple[dict[str, Tensor], list[Tensor]]:
        """Return y and the fields of a batch by name, and its stored solutions, coarsest first."""
        keys = [(index, batch.levels) for index in batch.indices.tolist()]
        if self._has(batch):
            samples = (self._cache[key] for key in keys)
            tensors = [torch.stack(rows) for rows in zip(*samples, strict=True)]
        else:
            tensors = self.stored(batch)
            for row, key in enumerate(keys):
                if self._cached_bytes < CACHE_BYTES and key not in self._cache:
                    self._cache[key] = [tensor[row].clone() for tensor in tensors]
                    self._cached_bytes += sum(tensor.nbytes for tensor in self._cache[key])
        names = self._samples.inputs.arrays
        return dict(zip(names, tensors, strict=False)), tensors[len(names) :]
