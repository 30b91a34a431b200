"""The contract for torch networks: give a module, and get training, saving and devices."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import ClassVar, Literal, Self

import numpy as np
import pydantic
import torch
from torch import Tensor, nn

from bench_pde.data.cases import Case
from bench_pde.data.samples import Samples, reading_seconds
from bench_pde.errors import NotApplicable, UsageError, choose
from bench_pde.fem.grid import COARSEST_CELLS, Field, level_cells
from bench_pde.fem.inputs import METHODS
from bench_pde.models.baseline import Baseline, Task
from bench_pde.models.declared_inputs import FIELDS, declared, fields_meant
from bench_pde.nn.losses import squared_h1_norm
from bench_pde.nn.training import tensor_files, trainer
from bench_pde.nn.training.feed import Reader, TrainingFeed, cache_shapes
from bench_pde.nn.training.field_model import FieldModel, Normalisation
from bench_pde.nn.training.layout import choose_layout, convolution_inputs
from bench_pde.nn.training.memory import is_out_of_memory, samples_that_fit, shrinking
from bench_pde.nn.training.network_call import NARROW, NetworkCall, Y
from bench_pde.nn.training.precision import Precision, require_tf32, tf32_set_to
from bench_pde.nn.training.schedule import Batch, Schedule, shuffled_batches
from bench_pde.nn.training.soap import REFRESH_STEPS
from bench_pde.system.repeatable import seed_torch
from bench_pde.system.timing import least_seconds

# Under a time limit, statistics and each validation get at most this share of it.
OVERHEAD_SHARE = 0.03
ESTIMATED_NODES = 12_800
QUICK_STEP_SECONDS = 0.1


class TorchBaseline(Baseline):
    """The base class of a model that is one PyTorch network.

    Define `network` in a subclass. This class scales the data, trains the network, and saves and
    loads its weights.
    """

    obeys_time_limit = True
    multilevel: ClassVar[bool] = False
    """Whether the network returns a list of level corrections, coarsest first.

    With the option `decay`, the network is also called as `network(kappa, levels)`, and must then
    return only that number of the coarsest levels.
    """
    channels_last: ClassVar[bool] = False
    """Whether to use PyTorch's channels-last memory format where device and size favour it."""
    inputs: ClassVar[tuple[str, ...]] = ("kappa",)
    """The names of the network's arguments, in order.

    "y" is a tensor of shape (batch, p). The name of a field, such as "kappa", is a tensor of shape
    (batch, 1, n+1, n+1). "fields" is one tensor with a channel for each of the `field_count` fields
    that depend on y.
    """
    side_multiple: ClassVar[int] = 1
    """The number by which the side of the network's input must be divisible.

    The input is padded to such a size.
    """

    class Options(Baseline.Options, Schedule):
        validation_samples: int | None = pydantic.Field(default=None, ge=1)
        normalisation: Normalisation = "centred"
        """The way in which inputs and targets are scaled for the network.

        "centred" subtracts the mean field from each input and each target, and scales the rest.
        "smoothed" standardises each input by one mean and one standard deviation. From each target
        it subtracts only the smooth part of the mean field, since a mean of rough fields keeps
        traces of single samples. "paper" standardises the inputs in the same way, centres only the
        coarsest target, divides each target by its root mean square, and divides each level's loss
        by its number of nodes. "none" scales nothing.
        """
        log_kappa: bool = False
        """Whether the network receives the logarithm of kappa instead of kappa."""
        extra_l2: float = pydantic.Field(default=0, ge=0)
        """The weight of the mean squared error at the nodes, which is added to the H1 loss."""
        micro_batch: int | None = pydantic.Field(default=None, ge=1)
        """The largest number of samples in one forward pass.

        This number is halved whenever memory runs out. The default is as many samples as fit into
        half of a GPU's free memory, or into 256 MiB on a CPU.
        """
        training_precision: Precision = "float32"
        """The arithmetic of the training steps. Validation and scoring always use float32.

        "tf32" has about three decimal digits, and needs an NVIDIA GPU from Ampere on. "bfloat16"
        has about two, and runs the network under autocast, with its weights in float32.
        """
        decay: bool = False
        """Whether each finer level of a multilevel network gets half as many training samples."""
        targets: Literal["subsampled", "galerkin"] = "subsampled"
        """The source of a coarse level's target, if `decay` is set.

        "subsampled" takes the finest solution's values at the level's nodes. "galerkin" solves the
        equation on that level.
        """

    def network(self) -> nn.Module:
        """Return a new module that maps the tensors in `inputs` to u (batch, 1, n+1, n+1)."""
        raise NotImplementedError("a TorchBaseline must define network(self)")

    def loss(self, squared_errors: Tensor) -> Tensor:
        """Return the loss of each sample. By default, the loss is the squared error itself.

        Parameters
        ----------
        squared_errors
            The squared H1 error of each sample in the batch, after scaling.
        """
        return squared_errors

    @property
    def levels(self) -> int:
        """The number of grid levels.

        Imported data may have any size. For a single-level network on such data, this is the number
        of levels of the nearest standard grid.
        """
        if self.task.case.is_imported and not self.multilevel:
            return 1 + max(round(math.log2(self.task.cells / COARSEST_CELLS)), 0)
        return len(level_cells(self.task.cells))

    @property
    def nested_cells(self) -> int:
        """The cell count of the smallest grid that covers the task's and has `levels` levels."""
        return self.task.cells + -self.task.cells % (1 << self.levels - 1)

    @property
    def field_count(self) -> int:
        """The number of fields that depend on y, which are the channels of the input "fields"."""
        return len(self.task.case.varying)

    def _arguments(self, case: Case) -> tuple[tuple[str, ...], ...]:
        """For each of the network's, the arrays that it is made of."""
        if not (names := declared(type(self))):
            raise UsageError(
                f'inputs must name the arguments of the network, as ("kappa",) does, not '
                f"{type(self).inputs!r:.80}. If it means something else to your class, rename it."
            )
        found = tuple(Y if name == "y" else fields_meant(name, case) for name in names)
        for name in (name for name, fields in zip(names, found, strict=True) if not fields):
            choose("input", name, dict.fromkeys(["y", *METHODS, *case.further, FIELDS]))
            raise NotApplicable(f"the model reads {name}, which does not vary in {case.name}")
        return found

    @cached_property
    def _model(self) -> FieldModel:
        case = self.task.case
        if Y in (arguments := self._arguments(case)):
            case.require_y()
        if self.options.log_kappa and not case.has_positive_kappa:
            raise UsageError(f"kappa of {case.name} is not positive, so set log_kappa = false")
        seed_torch(self.task.seed, torch)
        device, network = torch.device(self.task.device), self.network()
        if not isinstance(network, nn.Module):
            raise TypeError("network(self) must return a torch.nn.Module that has parameters")
        if not isinstance(self.side_multiple, int) or self.side_multiple < 1:
            raise UsageError(
                f"side_multiple must be a positive whole number, not {self.side_multiple}"
            )
        narrow = next((p.dtype for p in network.parameters() if p.dtype in NARROW), None)
        network = (network.float() if narrow else network).to(device).eval()
        grids = level_cells(self.task.cells) if self.multilevel else [self.task.cells]
        call = NetworkCall(network, grids, arguments, self.side_multiple, narrow)
        with convolution_inputs(network) as sizes:
            call.try_once(case.p, device)
        if not list(network.parameters()):
            raise TypeError("network(self) must return a torch.nn.Module that has parameters")
        if self.channels_last:
            batch_size = min(filter(None, (self.options.batch_size, self.options.micro_batch)))
            choose_layout(
                network, sizes, lambda k: call(call.made_up(case.p, device, k)), batch_size
            )
        return FieldModel(
            call,
            device,
            self.options.log_kappa,
            case.boundary,
            self.options.extra_l2,
            trains_in_bfloat16=self.options.training_precision == "bfloat16",
        )

    @property
    def module(self) -> nn.Module:
        """The PyTorch module that this model trains and predicts with."""
        return self._model.call.network

    def _given(self, **arrays: Field) -> list[Tensor]:
        given = self._model.call.arguments(arrays.__getitem__, np.stack)
        return [torch.from_numpy(np.require(array, np.float64, ("C", "W"))) for array in given]

    def _synthetic(self, count: int, levels: int | None = None) -> list[Tensor]:
        """A stored batch of the right shapes, for measuring a step without data."""
        nodes, coarse = self.task.cells + 1, self._model.grids[:levels][-1] + 1
        field = np.random.default_rng(0).uniform(0.5, 1.5, (count, nodes, nodes))
        fields = dict.fromkeys(("kappa", *self.task.case.further), field)
        y = np.zeros((count, self.task.case.p))
        return [*self._given(y=y, **fields), torch.zeros(count, coarse, coarse)]

    @cached_property
    def _micro_batch(self) -> int:
        if self.options.micro_batch:
            return int(self.options.micro_batch)
        return samples_that_fit(
            self.module, lambda: self._model.loss(self._model.encode(self._synthetic(1)))
        )

    def _loss(self, encode: Callable[[Batch], list[Tensor]], count: int, batch: Batch) -> Tensor:
        """`count` samples have all levels."""
        try:
            errors = self._model.loss(encode(batch), batch.levels)
        except (ValueError, RuntimeError) as error:
            if len(batch.indices) > 1 or count < 2 or is_out_of_memory(error):
                raise
            # Batch normalisation cannot train on a lone sample, so others keep it company.
            size = max(min(self.options.batch_size, self._micro_batch), 2)
            indices = np.r_[batch.indices, (batch.indices + np.arange(1, size)) % count]
            errors = self._model.loss(encode(Batch(indices, batch.levels)), batch.levels)[:1]
        return self.loss(errors)

    def _predicted(self, given: list[Tensor]) -> Tensor:
        """Return the solutions for a batch as it is stored, computed in micro-batches."""

        def in_parts(size: int) -> Tensor:
            cuts = zip(*(x.split(size) for x in given), strict=True)
            parts = [self._model.predict(part) for part in cuts]
            return parts[0] if len(parts) == 1 else torch.cat(parts)

        with self._tf32(is_on=False):
            u, self._micro_batch = shrinking(in_parts, self._micro_batch, len(given[0]))
        return u

    def _tf32(self, *, is_on: bool) -> AbstractContextManager[None]:
        """Switch TF32 on or off for a block, if the model trains in TF32."""
        if self.options.training_precision != "tf32":
            return nullcontext()
        if is_on:
            require_tf32(self.task.device)
        return tf32_set_to(is_on)

    def _validator(self, validation: Reader, count: int, max_seconds: float) -> Callable[[], float]:
        """MRH1 on the validation samples, or on as many as the first call manages in time."""
        model, size = self._model, min(self._micro_batch, 64)
        batches = [Batch(np.arange(at, min(at + size, count))) for at in range(0, count, size)]
        ahead = trainer.STEPS_AHEAD * math.ceil(self.options.batch_size / size)

        def validate() -> float:
            nonlocal max_seconds
            deadline, max_seconds = time.perf_counter() + max_seconds, math.inf
            sums = torch.zeros(2, dtype=torch.float64, device=model.exact_device)
            for number, batch in enumerate(batches):
                validation.expect(batches[number : number + ahead])
                *given, u = validation.stored(batch)
                u = model.exact(u)
                sums += squared_h1_norm(torch.stack([self._predicted(given) - u, u])).sum(1)
                if time.perf_counter() > deadline:
                    del batches[number + 1 :]
            return float((sums[0] / sums[1]).sqrt())

        return validate

    def fit(self, train: Samples, validation: Samples) -> None:
        started = time.perf_counter()
        scratch, limit = self.task.scratch, self.task.max_train_seconds
        overhead_seconds = OVERHEAD_SHARE * (limit or math.inf)
        self._model.fit_normalisation(train, self.options.normalisation, overhead_seconds)
        if scratch:
            # Under a time limit the statistics vary, and resumed weights need their own.
            with suppress(tensor_files.DamagedCheckpoint):
                self._load_normalisation(scratch)
            self._save_normalisation(scratch)
        counts = train.level_counts if self.multilevel else [len(train)]
        with (
            self._tf32(is_on=True),
            closing(TrainingFeed(self._model, train, counts, self.task.case.p)) as feed,
            closing(Reader(self._model, validation)) as held_out,
        ):
            progress = trainer.train(
                self.module,
                self.options,
                counts=counts,
                loss=partial(self._loss, feed.encoded, len(train)),
                validate=self._validator(held_out, len(validation), overhead_seconds),
                seed=self.task.seed,
                micro_batch=self._micro_batch,
                checkpoint=scratch and scratch / "training.safetensors",
                max_seconds=limit and max(limit - (time.perf_counter() - started), 1e-3),
                on_progress=self.task.report_progress,
                on_upcoming=feed.expect,
            )
        self.history, self.resumed_seconds = progress.history, progress.resumed_seconds

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        return self._predicted(self._given(y=y, kappa=kappa, **fields)).cpu().numpy()

    def _differentiable(self, **tensors: Tensor) -> Tensor:
        """`predict` from tensors to a tensor."""
        given = self._model.call.arguments(tensors.__getitem__, torch.stack)
        return self._model.differentiable(given)

    def transferred(self, task: Task) -> Self:
        # The same network, with the means that normalise its fields interpolated to the grid.
        size = self._micro_batch
        model = super().transferred(task)
        if task.case.boundary != self.task.case.boundary:
            raise UsageError("the model was trained for other boundary conditions")
        if self._arguments(task.case) != self._model.call.inputs:
            raise UsageError("the model was trained on other input fields")
        if task.cells != self.task.cells:
            if self.multilevel:
                raise UsageError(
                    "a multilevel network works only on the number of levels that it was trained on"
                )
            model._model = self._model.on_grid(task.cells)
            model._micro_batch = max(1, size * self.task.cells**2 // task.cells**2)
        return model

    def synthetic_step(self, size: int, levels: int | None = None) -> Callable[[], object]:
        """Return a function that takes one training step on made-up data, to measure its cost.

        Parameters
        ----------
        size
            The number of samples in the step's batch.
        levels
            The number of levels that the step trains, counted from the coarsest. By default, it
            trains all levels.
        """
        optimiser = trainer.make_optimiser(self.module, self.options)
        # SOAP's first steps find eigenvectors, and cost far more than the others.
        optimiser.param_groups[0]["first_step"] = REFRESH_STEPS
        batch, data = Batch(np.arange(size), levels), self._synthetic(size, levels)
        loss = partial(
            self._loss, lambda part: self._model.encode([x[part.indices] for x in data]), size
        )
        take_step = partial(trainer.take_step, optimiser, self.options, loss, batch)

        def step() -> Tensor:
            with self._tf32(is_on=True):
                mean_loss, self._micro_batch = shrinking(take_step, self._micro_batch, size)
            return mean_loss

        return step

    def _step_seconds(self, levels: int | None) -> float:
        """For each sample. Only a whole batch shares the optimiser's time as training does."""
        size = whole = min(self.options.batch_size, self._micro_batch)
        if self._model.device.type == "cpu":
            # A sample of many nodes keeps a CPU as busy as a batch does.
            size = min(size, max(ESTIMATED_NODES // self.task.cells**2, 1))
        seconds = least_seconds(self.synthetic_step(size, levels), self.task.device) / size
        if size < whole and size * seconds < QUICK_STEP_SECONDS:
            return least_seconds(self.synthetic_step(whole, levels), self.task.device) / whole
        return seconds

    def estimate_seconds(self, train_counts: list[int], validation_count: int) -> float:
        counts = train_counts if self.multilevel else train_counts[-1:]
        batches = shuffled_batches(counts, self.options.batch_size, np.random.default_rng(0))
        per_sample = {k: self._step_seconds(k) for k in {batch.levels for batch in batches}}
        validated = validation_count / self.options.validate_every
        # A forward pass takes about a third of a step.
        epoch = (
            sum(len(b.indices) * per_sample[b.levels] for b in batches)
            + validated * per_sample[None] / 3
        )
        reading = reading_seconds(self.task.case, self.task.cells)
        is_cached = bool(cache_shapes(self._model, counts, self.task.case.p))
        reads = reading * (
            validated + sum(len(batch.indices) for batch in batches if not is_cached)
        )
        # A GPU computes while the host reads. Statistics and the cache each read everything once.
        epoch = epoch + reads if self._model.device.type == "cpu" else max(epoch, reads)
        return float(self.options.epochs * epoch + (1 + is_cached) * counts[-1] * reading)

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
