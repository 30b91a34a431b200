"""The contract for torch networks: give a module, and get training, saving and devices."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
import pydantic
import torch
from torch import Tensor, nn

from bench_pde.adapters.baseline import Baseline
from bench_pde.data.samples import Samples
from bench_pde.fem.grid import Field, level_cells
from bench_pde.fem.norms import squared_norm
from bench_pde.machine.timing import timed
from bench_pde.nn.training import tensor_files, trainer
from bench_pde.nn.training.field_model import FieldModel, Normalisation
from bench_pde.nn.training.schedule import Batch, Schedule, shuffled_batches

# What one micro-batch may keep for its backward pass. A CPU is fastest with little.
ACTIVATION_BYTES = {"cpu": 2**28, "cuda": 2**32}
# Encoded training samples stay in memory up to this size, and are otherwise read at each step.
CACHE_BYTES = 2**28
# Under a time limit, statistics and each validation get at most this share of it.
OVERHEAD_SHARE = 0.03


class TorchBaseline(Baseline):
    """A model that is one `torch.nn.Module`. Define `network`."""

    obeys_time_limit = True
    multilevel: ClassVar[bool] = False
    """Whether the network returns a list of level corrections, coarsest first. With decaying
    sample counts, it is also called as network(kappa, levels) for the coarsest `levels` only."""
    channels_last: ClassVar[bool] = False
    """Whether to lay out convolution weights channels-last, which is often faster."""

    class Options(Baseline.Options, Schedule):
        validation_samples: int | None = pydantic.Field(default=None, ge=1)
        normalisation: Normalisation = "centred"
        log_kappa: bool = False
        micro_batch: int | None = pydantic.Field(default=None, ge=1)
        """By default, as many samples as fit a fixed amount of activation memory."""
        decay: bool = False
        """For multilevel networks: halve the training samples from each level to the next."""
        targets: Literal["subsampled", "galerkin"] = "subsampled"

    def network(self) -> nn.Module:
        """A fresh module from kappa (batch, 1, n+1, n+1) to u of the same shape."""
        raise NotImplementedError("a TorchBaseline must define network(self)")

    def loss(self, squared_errors: Tensor) -> Tensor:
        """What to minimise for each sample, given its scaled squared H1 error."""
        return squared_errors

    @property
    def levels(self) -> int:
        return len(level_cells(self.task.cells))

    @cached_property
    def _model(self) -> FieldModel:
        # TF32, cuDNN's default, has about three decimal digits.
        torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
        torch.manual_seed(self.task.seed)
        device = torch.device(self.task.device)
        network = self.network()
        if not isinstance(network, nn.Module) or not list(network.parameters()):
            raise TypeError("network(self) must return a torch.nn.Module that has parameters")
        network = network.to(device).eval()
        if self.channels_last:
            network = network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        grids = level_cells(self.task.cells) if self.multilevel else [self.task.cells]
        return FieldModel(network, grids, device, self.options.log_kappa)

    @property
    def module(self) -> nn.Module:
        """The one network that this model trains and predicts with."""
        return self._model.network

    def _synthetic(self, batch: Batch) -> list[Tensor]:
        """An input and targets of the right shapes, for measuring a step without data."""
        model, count, nodes = self._model, len(batch.indices), self.task.cells + 1
        kappa = np.random.default_rng(0).uniform(0.5, 1.5, (count, nodes, nodes))
        grids = model.grids[: batch.levels]
        targets = [torch.zeros(count, n + 1, n + 1, dtype=model.dtype) for n in grids]
        return [model.encode_kappa(kappa), *targets]

    @cached_property
    def _micro_batch(self) -> int:
        if self.options.micro_batch:
            return int(self.options.micro_batch)
        kept: dict[int, int] = {}
        weights = {p.untyped_storage().data_ptr() for p in self.module.parameters()}

        def note(tensor: Tensor) -> Tensor:
            storage = tensor.untyped_storage()
            if storage.data_ptr() not in weights:
                kept[storage.data_ptr()] = storage.nbytes()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            self._model.loss(self._synthetic(Batch(np.arange(1))))
        budget = ACTIVATION_BYTES.get(self._model.device.type, ACTIVATION_BYTES["cpu"])
        return max(1, budget // max(1, sum(kept.values())))

    def _loss(self, encode: Callable[[Batch], list[Tensor]], batch: Batch) -> Tensor:
        return self.loss(self._model.loss(encode(batch), batch.levels))

    def _encoder(self, train: Samples, counts: list[int]) -> Callable[[Batch], list[Tensor]]:
        """Batches of encoded samples, which are remembered if all of them fit the cache."""
        model = self._model
        nodes = self.task.cells + 1
        shapes = [(1, nodes, nodes), *((cells + 1, cells + 1) for cells in model.grids)]
        sizes = [(count, *shape) for count, shape in zip([counts[0], *counts], shapes, strict=True)]
        if sum(map(math.prod, sizes)) * model.dtype.itemsize > CACHE_BYTES:
            return partial(model.encode, train)
        cache = [torch.empty(size, dtype=model.dtype) for size in sizes]
        known = np.zeros(counts[0], dtype=bool)

        def encode(batch: Batch) -> list[Tensor]:
            if known[batch.indices].all():
                used = cache[: batch.levels + 1] if batch.levels else cache
                return [array[batch.indices] for array in used]
            encoded = model.encode(train, batch)
            for array, rows in zip(cache, encoded, strict=False):
                array[batch.indices] = rows
            known[batch.indices] = True
            return encoded

        return encode

    def _validator(self, validation: Samples, max_seconds: float) -> Callable[[], float]:
        """MRH1 on the validation samples, or on as many as the first call manages in time."""
        count, size = len(validation), min(self._micro_batch, 64)

        def validate() -> float:
            nonlocal count, max_seconds
            deadline, max_seconds = time.perf_counter() + max_seconds, math.inf
            error = norm = 0.0
            for start in range(0, count, size):
                rows = slice(start, min(start + size, count))
                u = validation.u[rows]
                error += squared_norm(self._model.predict(validation.kappa[rows]) - u).sum()
                norm += squared_norm(u).sum()
                if time.perf_counter() > deadline:
                    count = rows.stop
                    break
            return math.sqrt(error / norm)

        return validate

    def fit(self, train: Samples, validation: Samples) -> None:
        started, scratch, limit = (
            time.perf_counter(),
            self.task.scratch,
            self.task.max_train_seconds,
        )
        overhead_seconds = OVERHEAD_SHARE * (limit or math.inf)
        self._model.fit_normalisation(train, self.options.normalisation, overhead_seconds)
        if scratch:
            # Under a time limit the statistics vary, and resumed weights need their own.
            with suppress(tensor_files.DamagedCheckpoint):
                self._load_normalisation(scratch)
            self._save_normalisation(scratch)
        counts = train.level_counts if self.multilevel else [len(train)]
        loss = partial(self._loss, self._encoder(train, counts))
        validate = self._validator(validation, overhead_seconds)
        progress = trainer.train(
            self.module,
            self.options,
            counts=counts,
            loss=loss,
            validate=validate,
            seed=self.task.seed,
            micro_batch=self._micro_batch,
            checkpoint=scratch and scratch / "training.safetensors",
            max_seconds=limit and max(limit - (time.perf_counter() - started), 1e-3),
            on_progress=self.task.report_progress,
        )
        self.history, self.resumed_seconds = progress.history, progress.resumed_seconds

    def predict(self, y: Field, kappa: Field) -> Field:
        size = self._micro_batch
        parts = [self._model.predict(kappa[at : at + size]) for at in range(0, len(kappa), size)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def synthetic_step(self, size: int, levels: int | None = None) -> Callable[[], None]:
        """A function that takes one training step on made-up data, for measuring its cost."""
        optimiser = trainer.make_optimiser(self.module, self.options)
        batch = Batch(np.arange(size), levels)
        data = self._synthetic(batch)
        loss = partial(self._loss, lambda part: [array[part.indices] for array in data])
        return partial(trainer.take_step, optimiser, self.options, loss, batch, self._micro_batch)

    def estimate_seconds(self, train_counts: list[int], validation_count: int) -> float:
        counts = train_counts if self.multilevel else train_counts[-1:]
        batches = shuffled_batches(counts, self.options.batch_size, np.random.default_rng(0))
        size = min(self.options.batch_size, self._micro_batch)
        per_sample = {}
        for levels in {batch.levels for batch in batches}:
            step = self.synthetic_step(size, levels)
            per_sample[levels] = min(timed(step, self.task.device)[1] for _ in range(3)) / size
        epoch = sum(len(batch.indices) * per_sample[batch.levels] for batch in batches)
        # A forward pass takes about a third of a step.
        epoch += validation_count * per_sample[None] / 3 / self.options.validate_every
        return float(self.options.epochs * epoch)

    def count_parameters(self) -> int:
        return tensor_files.count_parameters(self.module)

    def _save_normalisation(self, directory: Path) -> None:
        state = self._model.normalisation_state()
        tensor_files.write_tensors(directory / "normalisation.safetensors", state, {})

    def _load_normalisation(self, directory: Path) -> None:
        state, _ = tensor_files.read_tensors(directory / "normalisation.safetensors")
        self._model.restore_normalisation(state)

    def save(self, directory: Path) -> None:
        self._save_normalisation(directory)
        tensor_files.save_weights(self.module, directory / "weights.safetensors")

    def load(self, directory: Path) -> None:
        self._load_normalisation(directory)
        tensor_files.load_weights(self.module, directory / "weights.safetensors")
